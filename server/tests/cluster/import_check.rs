//! `scripts/check-imports`, on planted faults. CI runs it on the real tree.

mod host_only {
    use std::fs;
    use std::process::Command;

    use crate::harness::outcome_of;

    const SCRIPT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/check-imports");

    /// The exit status and the complaint.
    fn check(files: &[(&str, &str)]) -> (i32, String) {
        check_layers(None, files)
    }

    fn check_layers(layers: Option<&str>, files: &[(&str, &str)]) -> (i32, String) {
        let directory = tempfile::tempdir().unwrap();
        let (source, page) = (directory.path().join("src"), directory.path().join("page.md"));
        for (name, code) in files {
            let path = source.join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, code).unwrap();
        }
        let row = layers.map(|layers| format!("| `{}` | {layers} |\n", source.display()));
        fs::write(&page, row.unwrap_or_default()).unwrap();
        let (status, _, complaint) =
            outcome_of(Command::new(SCRIPT).arg(source).env("LOCO_LAYERS", page), b"");
        (status, complaint.rsplit(": ").next().unwrap().trim().into())
    }

    #[test]
    fn a_circle_of_files_or_of_folders_is_named() {
        let uses_b = ("a.rs", "use crate::{b::{B, C}, other};");
        for back in ["use super::a::A;", "fn f() { crate::a::f() }"] {
            let (status, complaint) = check(&[uses_b, ("b.rs", back)]);
            assert_eq!((status, &*complaint), (1, "crate::a imports crate::b imports crate::a"));
        }
        let (status, complaint) = check(&[
            ("x/one.rs", "use crate::y::one::One;"),
            ("x/two.rs", ""),
            ("y/one.rs", ""),
            ("y/two.rs", "use crate::x::two::Two;"),
            ("x/mod.rs", ""),
            ("y/mod.rs", ""),
        ]);
        assert_eq!((status, &*complaint), (1, "crate::x imports crate::y imports crate::x"));
    }

    #[test]
    fn the_code_must_follow_the_listed_layers() {
        let files = [("a.rs", "use crate::b::c::C;"), ("b/mod.rs", ""), ("b/c.rs", "")];
        for (layers, status, complaint) in [
            ("`b`, `a`", 0, ""),
            ("`a`, `b`", 1, "a imports b, which is a higher layer"),
            ("`b`, `gone`", 1, "the list of layers and the code differ in a, gone"),
        ] {
            assert_eq!(check_layers(Some(layers), &files), (status, complaint.into()));
        }
    }

    #[test]
    fn comments_and_tests_may_point_back() {
        let back = "/// See [`crate::a::A`].\n#[cfg(test)]\nmod tests {\n    use crate::a::A;\n}\n";
        assert_eq!(check(&[("a.rs", "use crate::b::B;"), ("b.rs", back)]), (0, String::new()));
    }
}
