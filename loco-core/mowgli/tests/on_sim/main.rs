//! Bounded checking: litmus programs run on the simulated fabric, through the real objects, and
//! every outcome must be one that the checker allows.

mod generate;
mod interpret;

use std::collections::BTreeSet;
use std::path::Path;

use mowgli::Outcomes;
use mowgli::program::{Claim, Method, Program};

/// A random seed, or the one in `LOCO_SEED`.
fn seed() -> u64 {
    let seed = std::env::var("LOCO_SEED")
        .map_or_else(|_| rand::random_range(0..1 << 48), |seed| seed.parse().unwrap());
    println!("LOCO_SEED={seed}");
    seed
}

/// The programs of a folder that do not poll, which the library has no way to do.
fn programs_in(folder: &str) -> Vec<(String, Program)> {
    let load = |entry: std::io::Result<std::fs::DirEntry>| {
        let path = entry.unwrap().path();
        (
            path.file_stem().unwrap().display().to_string(),
            mowgli::parse(&std::fs::read_to_string(path).unwrap()).unwrap(),
        )
    };
    let all =
        std::fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap().map(load);
    all.filter(|(_, program)| {
        program.threads_that(|method| matches!(method, Method::Poll { .. })).is_empty()
    })
    .collect()
}

/// Runs `program` at least `runs` times, and then until it has shown each outcome that it calls allowed.
fn compare(
    name: &str,
    program: &Program,
    allowed: &Outcomes,
    first_seed: u64,
    runs: usize,
) -> (usize, usize) {
    let mut seen = BTreeSet::new();
    // The ring buffer is the strong one, so it does not do all that the weak one may.
    let mut unseen: Vec<_> = program
        .verdicts
        .iter()
        .filter(|verdict| verdict.claim == Claim::Allowed && !name.starts_with("weak"))
        .collect();
    for (run, seed) in (first_seed..).enumerate().take(200_000) {
        if run >= runs && unseen.is_empty() {
            println!("{} of {} outcomes in {run} runs: {name}", seen.len(), allowed.len());
            return (seen.len(), allowed.len());
        }
        let outcome = interpret::run(program, seed);
        assert!(
            allowed.contains_key(&outcome),
            "seed {seed} gave {}, which is forbidden, for {name}",
            program.show(&outcome)
        );
        unseen.retain(|verdict| !verdict.matches(&outcome));
        seen.insert(outcome);
    }
    panic!("{name} never gave {:?}", unseen[0].text);
}

#[test]
fn the_papers_programs_give_their_weak_outcomes_and_no_forbidden_one() {
    let (programs, seed) = (programs_in("litmus"), seed());
    assert_eq!(programs.len(), 17);
    programs.iter().for_each(|(name, program)| {
        _ = compare(name, program, &mowgli::outcomes(program).unwrap(), seed, 1000)
    });
}

#[test]
fn our_own_programs_give_their_weak_outcomes_and_no_forbidden_one() {
    let seed = seed();
    programs_in("tests/programs").iter().for_each(|(name, program)| {
        _ = compare(name, program, &mowgli::outcomes(program).unwrap(), seed, 300)
    });
}

fn compare_random(generate: fn(u64) -> String) {
    let compare = |seed| {
        let text = generate(seed);
        let program = mowgli::parse(&text).unwrap();
        let allowed = mowgli::outcomes(&program)
            .inspect_err(|refusal| println!("drawing another, since {refusal}"))
            .ok()?;
        Some(compare(&format!("LOCO_SEED={seed}\n{text}"), &program, &allowed, seed, 50))
    };
    let results: Vec<_> = (seed()..).take(220).filter_map(compare).take(200).collect();
    assert_eq!(results.len(), 200, "too many programs were too large to check");
    let (seen, allowed) = results.iter().fold((0, 0), |sum, each| (sum.0 + each.0, sum.1 + each.1));
    println!("in all, {seen} of {allowed} allowed outcomes");
    assert!(seen > 300, "the programs are too simple to show anything");
}

#[test]
fn random_rdma_wait_programs_give_no_forbidden_outcome() {
    compare_random(generate::rdma_wait);
}

#[test]
fn random_programs_on_the_objects_give_no_forbidden_outcome() {
    compare_random(generate::with_objects);
}
