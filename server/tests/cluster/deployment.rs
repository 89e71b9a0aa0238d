//! The files in `deploy`, and what a node does for the programs that run it.

mod host_only {
    use std::fs;
    use std::os::unix::net::UnixDatagram;
    use std::path::{Path, PathBuf};
    use std::process::Command;
    use std::time::Duration;

    use serde_json::Value;

    use crate::client::ok;
    use crate::harness::*;

    fn deployed(path: &str) -> PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy").join(path)
    }

    fn succeeds(command: &mut Command) -> String {
        let (status, output, stderr) = outcome_of(command, b"");
        assert_eq!(status, 0, "{command:?}: {output}{stderr}");
        output
    }

    #[test]
    fn the_alerts_fire_when_they_should() {
        succeeds(
            Command::new("promtool")
                .args(["check", "config"])
                .arg(deployed("prometheus/prometheus.yml")),
        );
        succeeds(
            Command::new("promtool")
                .args(["test", "rules"])
                .arg(deployed("prometheus/alerts-test.yml")),
        );
        let [alerts, tests] = ["alerts.yml", "alerts-test.yml"]
            .map(|name| fs::read_to_string(deployed("prometheus").join(name)).unwrap());
        for name in alerts.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
            assert!(tests.contains(&format!("alertname=\"{name}\"")), "{name} has no test");
        }
    }

    #[test]
    fn prometheus_has_data_for_every_query_of_the_dashboard_and_the_alerts() {
        let (cluster, directory) = (Cluster::start(), tempfile::tempdir().unwrap());
        let mut config = fs::read_to_string(deployed("prometheus/prometheus.yml"))
            .unwrap()
            .replace("15s", "250ms");
        for node in 1..=3 {
            let target = format!("node{node}:9101");
            assert!(config.contains(&target));
            config = config.replace(&target, &format!("{}:1910{node}", cluster.host));
        }
        fs::write(directory.path().join("prometheus.yml"), config).unwrap();
        fs::copy(deployed("prometheus/alerts.yml"), directory.path().join("alerts.yml")).unwrap();
        let address = format!("{}:19090", cluster.host);
        let _prometheus =
            Process::spawn(Command::new("prometheus").current_dir(&directory).args([
                "--config.file=prometheus.yml",
                "--storage.tsdb.path=data",
                &format!("--web.listen-address={address}"),
            ]));
        let nodes = [1, 2, 3].map(|node| cluster.address(node)).join(",");
        let load = [
            "--workload",
            "d",
            "--keys",
            "1000",
            "--rate",
            "300",
            "--seconds",
            "120",
            "--nodes",
            &nodes,
        ];
        let _load = Process::spawn(Command::new(program("locokv-ycsb")).args(load));

        let has_data = |query: &str| {
            let query = query.replace("$instance", ".*").replace("$__rate_interval", "1m");
            let arguments =
                ["query", "instant", "-o", "json", &format!("http://{address}"), &query];
            let (_, answer, _) = outcome_of(Command::new("promtool").args(arguments), b"");
            let series: Vec<Value> = serde_json::from_str(&answer).unwrap_or_default();
            series.iter().any(|series| series["value"][1] != "NaN")
        };
        let dashboard: Value =
            serde_json::from_slice(&fs::read(deployed("grafana/dashboards/locokv.json")).unwrap())
                .unwrap();
        let targets = dashboard["panels"]
            .as_array()
            .unwrap()
            .iter()
            .filter_map(|panel| panel["targets"].as_array())
            .flatten();
        let queries: Vec<_> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
        let alerts = fs::read_to_string(deployed("prometheus/alerts.yml")).unwrap();
        let series = alerts
            .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
            .filter(|word| word.starts_with("locokv_"));
        assert!(queries.len() > 20);
        for query in queries.into_iter().chain(series) {
            eventually(&format!("there is data for {query}"), || has_data(query).then_some(()));
        }
        assert!(!has_data("rate(locokv_misspelt_total[1m])") && !has_data("ALERTS"));
    }

    #[test]
    fn systemd_is_told_once_the_node_serves_and_the_log_can_be_json() {
        let (cluster, directory) = (Cluster::plan(), tempfile::tempdir().unwrap());
        let socket = directory.path().join("notify");
        let systemd = UnixDatagram::bind(&socket).unwrap();
        let mut server = Command::new(SERVER);
        // Node 2's file, which the environment makes node 1's.
        server
            .env("NOTIFY_SOCKET", &socket)
            .env("LOCOKV_NODE_ID", "1")
            .env("LOCOKV_NODE_RESP", cluster.address(1));
        server.env("LOCOKV_NODE_METRICS", format!("{}:19101", cluster.host));
        let first = Process::spawn(
            server
                .args(["--log-format", "JSON", "--config"])
                .arg(cluster.write(&cluster.config(2))),
        );
        first.await_log("is waiting for");
        let mut message = [0; 64];
        systemd.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
        assert!(systemd.recv(&mut message).is_err());

        let _others = [2, 3].map(|node| cluster.spawn_as(node));
        let len = eventually("it says so", || systemd.recv(&mut message).ok());
        assert_eq!((&message[..len], cluster.client(1).run("SET k v")), (&b"READY=1\n"[..], ok()));
        let lines: Vec<Value> =
            first.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        assert!(
            lines
                .iter()
                .any(|line| line["level"] == "INFO" && line["node"] == 1 && line["epoch"] == 1),
            "{lines:?}"
        );
    }

    #[test]
    fn the_debian_package_holds_programs_that_take_its_configuration() {
        let directory = tempfile::tempdir().unwrap();
        let package = succeeds(
            Command::new(deployed("debian/build"))
                .env("DPKG_DEB_COMPRESSOR_TYPE", "none")
                .arg(directory.path())
                .arg(program("")),
        );
        let root = directory.path().join("root");
        succeeds(Command::new("dpkg-deb").args(["--extract", package.trim()]).arg(&root));
        let unit = fs::read_to_string(root.join("lib/systemd/system/locokv.service")).unwrap();
        // `DeviceAllow` finds no RDMA device unless this is loaded first.
        assert!(
            ["Wants", "After"]
                .iter()
                .all(|key| unit.contains(&format!("\n{key}=modprobe@ib_uverbs.service")))
        );
        let start = unit
            .lines()
            .find_map(|line| line.strip_prefix("ExecStart=/"))
            .unwrap()
            .replace(" /", " ");
        let checked = succeeds(
            Command::new("sh").args(["-c", &format!("{start} --check")]).current_dir(&root),
        );
        assert!(checked.contains("data_dir = \"/var/lib/locokv\""));
    }

    #[test]
    fn the_compose_file_describes_a_valid_node() {
        let compose = fs::read_to_string(deployed("container/compose.yaml")).unwrap();
        let variables = compose
            .lines()
            .filter_map(|line| line.trim().split_once(": "))
            .filter(|(name, _)| name.starts_with("LOCOKV_"));
        let mut server = Command::new(SERVER);
        server.envs(variables.map(|(name, value)| (name, value.trim_matches('"'))));
        let checked =
            succeeds(server.arg("--check").arg("--config").arg(deployed("container/locokv.toml")));
        assert!(
            checked.contains("id = 3\n")
                && checked.contains("node3:7100")
                && checked.contains("copies = 2"),
            "{checked}"
        );
    }
}
