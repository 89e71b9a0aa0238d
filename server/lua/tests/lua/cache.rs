//! Which scripts a node forgets.

use locokv_lua::{Script, Scripts, digest};

/// The cache gets a quarter of this, which is room for 1,000 of the scripts here.
const CLIENT_BYTES: usize = 4 << 20;

fn source(name: impl std::fmt::Display) -> Vec<u8> {
    format!("{:<792}", format!("return '{name}'")).into_bytes()
}

fn script(name: impl std::fmt::Display) -> Script {
    Script::new(&source(name)).unwrap()
}

fn has(scripts: &Scripts, name: impl std::fmt::Display) -> bool {
    scripts.find(&digest(&source(name))).is_some()
}

#[test]
fn evals_never_push_out_a_loaded_script() {
    let scripts = Scripts::new(CLIENT_BYTES);
    scripts.load(script("loaded"));
    scripts.apply_notice(Scripts::notice(Some(&source("from a peer"))));
    scripts.add(script("run and then loaded"));
    scripts.load(script("run and then loaded"));
    scripts.add(script("loaded"));
    for number in 0..5000 {
        scripts.add(script(number));
        assert!(number % 2 == 0 || has(&scripts, number));
    }
    assert!(
        ["loaded", "from a peer", "run and then loaded"].iter().all(|name| has(&scripts, name))
    );
    assert!(scripts.count() <= 1000 && !has(&scripts, 0));
}

#[test]
fn one_off_evals_never_push_out_a_script_that_has_been_used_again() {
    let scripts = Scripts::new(CLIENT_BYTES);
    scripts.add(script("twice"));
    assert!(has(&scripts, "twice"));
    (0..5000).for_each(|number| drop(scripts.add(script(number))));
    assert!(has(&scripts, "twice"));
}

#[test]
fn of_too_many_loaded_scripts_those_in_use_stay() {
    let scripts = Scripts::new(CLIENT_BYTES);
    scripts.load(script("busy"));
    for number in 0..5000 {
        scripts.load(script(number));
        assert!(number % 100 > 0 || has(&scripts, "busy"));
    }
    assert!(scripts.count() <= 500 && has(&scripts, 4999));
    scripts.apply_notice(Scripts::notice(None));
    assert_eq!(scripts.count(), 0);
}
