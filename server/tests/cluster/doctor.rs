//! `locokv-server doctor`.

use std::process::Command;

use crate::harness::*;

fn doctor(command: &mut Command, cluster: &Cluster, config: Option<&str>) -> (i32, String) {
    let file = config.map(|config| ["--config".into(), cluster.write(config)]);
    let (status, report, _) =
        outcome_of(command.arg("doctor").args(file.into_iter().flatten()), b"");
    let lines: Vec<_> = report.lines().chain([""]).collect();
    for pair in lines
        .windows(2)
        .filter(|pair| pair[0].starts_with("warning") || pair[0].starts_with("PROBLEM"))
    {
        assert!(pair[1].trim_start().starts_with("-> "), "no remedy in {report}");
    }
    (status, report.split_whitespace().collect::<Vec<_>>().join(" "))
}

fn assert_reports((status, report): (i32, String), expected: i32, findings: &[&str]) {
    assert!(
        status == expected && findings.iter().all(|finding| report.contains(finding)),
        "{status}: {report}"
    );
}

mod host_only {
    use super::*;

    #[test]
    fn a_host_with_no_device_is_told_so() {
        let cluster = Cluster::plan();
        let cause = if cfg!(feature = "rdma") {
            "there is no RDMA device"
        } else {
            "this build has no verbs fabric"
        };
        assert_reports(
            doctor(&mut Command::new(SERVER), &cluster, None),
            0,
            &[&format!("warning devices {cause}"), "memlock", "huge pages"],
        );
        let verbs = cluster.config(1).replace("\"shm\"", "\"verbs\"");
        assert_eq!(doctor(&mut Command::new(SERVER), &cluster, Some(&verbs)).0, 1);
    }

    #[test]
    fn settings_that_pass_a_limit_on_memory_are_a_problem_and_the_defaults_are_not() {
        let cluster = Cluster::plan();
        let examine = |settings: &str| {
            let config =
                format!("[node]\nresp = '{}'\nthreads = 1\n{settings}", cluster.address(1));
            doctor(
                Command::new("prlimit").args(["--data=314572800", SERVER]),
                &cluster,
                Some(&config),
            )
        };
        assert_reports(
            examine(""),
            0,
            &["ok limit `ulimit -d` allows 300 MiB", "64 MiB for clients"],
        );
        assert_reports(
            examine("[limits]\nclient_memory = '1GiB'"),
            1,
            &["PROBLEM limit `ulimit -d` allows 300 MiB", "lower `memory`"],
        );
    }

    #[test]
    fn peers_are_tried_and_not_disturbed() {
        let mut cluster = Cluster::start();
        let (config, epoch) = (cluster.config(1), cluster.client(2).info("epoch"));
        let examine = |cluster: &Cluster, config: &str| {
            doctor(&mut Command::new(SERVER), cluster, Some(config))
        };
        assert_reports(
            examine(&cluster, &config),
            0,
            &["for clients, is in use", ":17103 answers, with the same secret"],
        );
        assert_reports(
            examine(&cluster, &config.replace("for tests", "of its own")),
            1,
            &["its secret differs"],
        );
        assert_reports(
            examine(&cluster, &format!("{config}copies = 1")),
            1,
            &["\"cluster.copies\" is \"2\" there"],
        );
        assert_eq!(cluster.client(2).info("epoch"), epoch);
        cluster.kill(3);
        assert_reports(examine(&cluster, &config), 0, &[":17103 is not running"]);
    }
}

mod guest_only {
    use std::os::unix::process::CommandExt;

    use super::*;

    #[test]
    #[ignore = "needs an RDMA device"]
    fn the_device_its_port_and_the_memlock_limit_are_examined() {
        let cluster = Cluster::plan();
        let set_link = |setting: &[&str]| {
            drop(output_of(Command::new("ip").args(["link", "set", "wire"]).args(setting), b""))
        };
        let examine = |more: &str| {
            doctor(&mut Command::new(SERVER), &cluster, Some(&(cluster.config(1) + more)))
        };
        assert_reports(
            examine(""),
            0,
            &[
                "ok port rxe0 port 1 is active",
                "ok atomics",
                "::ffff:127.9.0.1 at index 1",
                "ok MTU 4096",
                "ok memlock",
            ],
        );
        assert_reports(examine("[verbs]\ngid_index = 0"), 0, &["at index 0 does not pass routers"]);

        let mut limited = Command::new("/bin/sh");
        limited.args(["-c", "ulimit -l 1024; exec \"$@\"", "-", SERVER]).uid(65534);
        assert_reports(
            doctor(&mut limited, &cluster, Some(&cluster.config(1))),
            1,
            &["PROBLEM memlock the limit is 1024 KiB"],
        );

        set_link(&["mtu", "1500"]);
        let narrow = examine("");
        set_link(&["mtu", "4500", "down"]);
        let down = examine("");
        set_link(&["up"]);
        eventually("the port is back", || {
            Some(examine(""))
                .filter(|(status, report)| *status == 0 && report.contains("127.9.0.1"))
        });
        assert_reports(narrow, 0, &["warning MTU 1024 bytes of a possible 4096"]);
        assert_reports(down, 1, &["PROBLEM port rxe0 port 1 is not active"]);
    }
}
