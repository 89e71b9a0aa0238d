//! Files and standard input as people and their editors write them.

mod host_only {
    use std::path::{Path, PathBuf};
    use std::process::Command;

    use crate::client::{bulk, ok};
    use crate::harness::*;

    /// As Windows PowerShell's `>` saves it.
    fn utf16(text: &str) -> Vec<u8> {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
    }

    fn write(cluster: &Cluster, bytes: impl AsRef<[u8]>) -> PathBuf {
        let path = cluster.write("");
        std::fs::write(&path, bytes).unwrap();
        path
    }

    fn lone_node(cluster: &Cluster, settings: &str) -> Process {
        let node = cluster
            .spawn(&format!("[node]\nresp = '{}'\nmemory = '4mb'\n{settings}", cluster.address(1)));
        node.await_log("is serving");
        node
    }

    fn cli(cluster: &Cluster) -> Command {
        aimed(program("locokv-cli"), cluster, 1)
    }

    fn check(path: &Path) -> Command {
        let mut server = Command::new(SERVER);
        server.arg("--check").arg("--config").arg(path);
        server
    }

    #[test]
    fn a_password_file_means_the_same_to_server_and_cli_with_any_space_around_it() {
        let files = ["open sesame \n", "\nopen sesame\n", "\topen sesame\r\n \r\n"].map(Vec::from);
        for file in files.into_iter().chain([utf16("open sesame \n")]) {
            let cluster = Cluster::plan();
            let path = write(&cluster, file);
            let _node = lone_node(&cluster, &format!("password_file = {path:?}"));
            assert_eq!(cluster.client(1).call(&["AUTH", "open sesame"]), ok());
            assert_eq!(cluster.client(1).run("AUTH opensesame").code(), Some("WRONGPASS"));
            assert_eq!(
                output_of(cli(&cluster).arg("--pass-file").arg(path).arg("PING"), b""),
                b"PONG\n"
            );
        }
    }

    #[test]
    fn a_client_that_sends_a_password_file_s_spaces_is_let_in_too() {
        let cluster = Cluster::plan();
        let _node =
            lone_node(&cluster, &format!("password_file = {:?}", write(&cluster, "word \n")));
        assert_eq!(cluster.client(1).call(&["AUTH", "word "]), ok());
        assert_eq!(cluster.client(1).call(&["AUTH", "word  "]).code(), Some("WRONGPASS"));
    }

    #[test]
    fn secret_files_that_differ_only_in_space_form_one_cluster() {
        let mut cluster = Cluster::plan();
        for (node, text) in (1..).zip(["shared\n", "shared \n", "\nshared"]) {
            let setting = format!("secret_file = {:?}", write(&cluster, text));
            let config = cluster.config(node).replace("secret = \"a secret for tests\"", &setting);
            cluster.nodes.push(cluster.spawn(&config));
        }
        cluster.await_ready();
        let warns = |node: &Process| node.log().contains("spaces or blank lines around the secret");
        assert_eq!(cluster.nodes.iter().map(warns).collect::<Vec<_>>(), [false, true, true]);
    }

    #[test]
    fn a_configuration_with_no_settings_is_refused_unless_the_environment_has_some() {
        let cluster = Cluster::plan();
        for text in ["", "\u{feff}\n", "# [node]\n"] {
            let path = cluster.write(text);
            assert!(Process::spawn(&mut check(&path)).failure().contains("has no settings"));
            output_of(check(&path).env("LOCOKV_NODE_ID", "1"), b"");
        }
        output_of(&mut check(&cluster.write("[node]")), b"");
    }

    #[test]
    fn the_samples_secret_is_warned_of_by_check_doctor_and_the_node() {
        let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("../configs/one-host/node1.toml");
        let (status, _, warning) = outcome_of(&mut check(&sample), b"");
        assert!(status == 0 && warning.contains("placeholder"), "{warning}");
        let cluster = Cluster::plan();
        let config = cluster
            .config(1)
            .replace("a secret for tests", "replace this with a long random string");
        let doctor = outcome_of(
            Command::new(SERVER).args(["doctor", "--config"]).arg(cluster.write(&config)),
            b"",
        );
        assert!(doctor.1.contains("warning  secret"), "{doctor:?}");
        cluster.spawn(&config).await_log("placeholder");
    }

    #[test]
    fn commands_and_exports_may_be_in_utf16() {
        let cluster = Cluster::plan();
        let _node = lone_node(&cluster, "");
        assert_eq!(
            output_of(&mut cli(&cluster), &utf16("SET k \u{1f511}\nSTRLEN k\n")),
            b"OK\n4\n"
        );
        let export = utf16(&outcome_of(cli(&cluster).arg("export"), b"").1);
        for (file, input) in [(write(&cluster, &export), &[][..]), ("-".into(), &export)] {
            assert_eq!(cluster.client(1).run("FLUSHALL"), ok());
            assert_eq!(
                outcome_of(cli(&cluster).arg("import").arg(file), input).2,
                "imported 1 key\n"
            );
            assert_eq!(cluster.client(1).run("GET k"), bulk("\u{1f511}"));
        }
        // A value is bytes, whatever they look like.
        output_of(cli(&cluster).args(["-x", "SET", "raw"]), &export);
        assert_eq!(cluster.client(1).run("GET raw"), bulk(export));
    }

    #[test]
    fn lines_that_end_in_cr_alone_do_not_run_as_one_command() {
        let cluster = Cluster::plan();
        let _node = lone_node(&cluster, "");
        cluster.client(1).run("SET kept v");
        let (status, _, stderr) = outcome_of(&mut cli(&cluster), b"DEL other\rGET kept\r");
        assert!(status == 1 && stderr.contains("line 1: a line ends in CR alone"), "{stderr}");
        assert_eq!(cluster.client(1).run("GET kept"), bulk("v"));
    }
}
