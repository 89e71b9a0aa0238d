//! The `mowgli` program.

use std::fs;
use std::path::Path;
use std::process::Command;

/// The exit status, and all that was printed.
fn mowgli(arguments: &[&Path]) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_mowgli")).args(arguments).output().unwrap();
    (
        output.status.code().unwrap(),
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
    )
}

fn on_text(text: impl AsRef<[u8]>) -> (i32, String) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, text).unwrap();
    let (status, output) = mowgli(&[file.path()]);
    (status, output.split_once(&format!("{}: ", file.path().display())).unwrap().1.into())
}

fn own(folder: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)
}

#[test]
fn every_verdict_of_the_papers_twenty_programs_and_of_ours_is_computed() {
    let (status, output) = mowgli(&[&own("litmus")]);
    assert_eq!((status, output.matches(".litmus: ").count()), (0, 20), "{output}");
    let (status, output) = mowgli(&[&own("tests/programs")]);
    assert_eq!(status, 0, "{output}");
}

#[test]
fn the_opposite_of_each_verdict_is_wrong() {
    for file in fs::read_dir(own("litmus")).unwrap() {
        let text = fs::read_to_string(file.unwrap().path()).unwrap();
        let opposite = text
            .replace("\nforbidden", "\n?")
            .replace("\nallowed", "\nforbidden")
            .replace("\nalways", "\nforbidden")
            .replace("\n?", "\nallowed");
        let (status, output) = on_text(opposite);
        assert!(status == 1 && output.contains("WRONG:") && !output.contains("ok:"), "{output}");
    }
}

#[test]
fn all_outcomes_are_listed_however_the_file_was_saved() {
    let text = "\u{feff}node 1: x\r\nthread on 1:\r\n\twrite x 1 # é\r\nthread on 1\r\n a=read x\r\n b = read x\r\nalways a = 0, b = 0";
    assert_eq!(
        on_text(text),
        (
            1,
            "3 outcomes\n    a=0 b=0\n    a=0 b=1\n    a=1 b=1\n  WRONG: always a = 0, b = 0\n"
                .into()
        )
    );
}

#[test]
fn utf16_and_any_line_ending_give_the_same_outcomes() {
    let text = "# é 𝄞\nnode 1: x\nthread on 1:\nwrite x 1\na = read x\nalways a=1\n";
    let expected = (0, "1 outcome\n    a=1\n  ok: always a=1\n".into());
    for ending in ["\n", "\r\n", "\r"] {
        for mark in ["", "\u{feff}"] {
            let text = format!("{mark}{}", text.replace('\n', ending));
            assert_eq!(on_text(&text), expected);
            for order in [u16::to_le_bytes, u16::to_be_bytes] {
                assert_eq!(on_text(Vec::from_iter(text.encode_utf16().flat_map(order))), expected);
            }
        }
    }
}

#[test]
fn a_file_that_is_not_text_is_named_as_such() {
    let utf32 = "\u{feff}node 1".chars().flat_map(|character| u32::from(character).to_le_bytes());
    for bytes in [utf32.collect(), b"\xff\xfen\0o".to_vec(), b"\x7fELF\0\0".to_vec()] {
        let (status, output) = on_text(bytes);
        assert!(status == 2 && output.contains("neither UTF-8 nor UTF-16"), "{output}");
    }
}

#[test]
fn a_witness_shows_the_edges_that_make_its_outcome() {
    let folder = tempfile::tempdir().unwrap();
    mowgli(&[
        Path::new("--witness"),
        folder.path(),
        &own("litmus/05-wait.litmus"),
        &own("litmus/01-late-source.litmus"),
    ]);
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 3, "a forbidden outcome has no witness");
    let file = folder.path().join("01-late-source-line11.dot");
    let drawing = fs::read_to_string(&file).unwrap();
    assert!(
        drawing.contains(r#"s0 [label="put z x\nNIC local read [2] = 1"]"#)
            && drawing.contains("s2 -> s0 [label=rf"),
        "{drawing}"
    );
    assert!(
        Command::new("dot")
            .arg("-Tplain")
            .arg(file)
            .output()
            .expect("Graphviz is installed")
            .status
            .success()
    );
}

#[test]
fn a_mistake_is_named_with_its_line() {
    let head = "node 1: x\nnode 2: z, m = (0,0)\n";
    for (rest, complaint) in [
        ("thread on 3:", "line 3: node 3 is not declared"),
        (
            "thread on 1:\nwrite z 1",
            "line 4: z is not a shared variable or a location of this thread's node",
        ),
        ("thread on 1:\nread x", "line 4: `read` has a result"),
        ("thread on 1:\nput m x", "line 4: the value is not of the size that m holds"),
        ("thread on 1:\nput z x\nwait d", "line 5: no earlier call of this thread is marked @d"),
        ("thread on 1:\npoll 2", "line 4: no put or get towards node 2 is left to poll"),
        ("thread on 1:\nput z x\npoll 2", "line 5: RDMA-tso, which has `poll`, cannot be combined"),
        ("thread on 1:\nmfence now", "line 4: expected the end of the line, not \"now\""),
        ("thread on 1:\nmfence\nallowed q=1", "line 5: q is not declared"),
        (
            "barrier b\nthread on 1:\nbarrier b\nbarrier b\nthread on 2:\nbarrier b",
            "line 5: the threads of a barrier must call it equally often",
        ),
        (
            "ring r\nthread on 1:\na = submit r 1\nthread on 2:\nb = submit r 1",
            "line 5: only one thread may submit",
        ),
        ("", "line 2: the program has no thread"),
    ] {
        let (status, output) = on_text(format!("{head}{rest}"));
        assert!(status == 2 && output.starts_with(complaint), "{output}");
    }
}

#[test]
fn an_oversized_program_is_refused() {
    for (body, limit) in [
        ("write x 1\n".repeat(65), "64 subevents"),
        ("put x x\n".repeat(33), "64 subevents"),
        (
            (0..13).map(|register| format!("a{register} = cas x 0 0\n")).collect(),
            "12 calls that can fail",
        ),
        ("thread on 1:\nwrite x 1\n".repeat(20), "1000000 partial executions"),
    ] {
        let (status, output) = on_text(format!("node 1: x\nthread on 1:\n{body}"));
        assert!(status == 2 && output.contains(limit), "{output}");
    }
}
