//! The metrics port.

use crate::harness::*;

#[test]
fn metrics_follow_what_the_node_did() {
    // A forwarded write would count on its primary.
    let cluster = Cluster::plan().with_forwarding(ONE_SIDED).launch();
    let (key, mut client) = (cluster.key_on(3, "key"), cluster.client(1));
    client.pipeline([
        &["GET", &key][..],
        &["INCR", &key],
        &["SET", "new", "1"],
        &["\"}\nlocokv_forged 1"],
    ]);
    let response = cluster.http(1, "/metrics");
    let value = |series: &str| -> f64 {
        let text = response
            .lines()
            .find_map(|line| line.strip_prefix("locokv_")?.strip_prefix(series)?.strip_prefix(' '));
        text.unwrap_or_else(|| panic!("no {series} in {response}")).parse().unwrap()
    };
    for series in [
        "ready",
        "commands_total{command=\"get\"}",
        "command_errors_total{command=\"incr\"}",
        "command_duration_seconds_bucket{command=\"get\",le=\"+Inf\"}",
        "command_duration_seconds_count{command=\"set\"}",
        "connected_clients",
    ] {
        assert_eq!(value(series), 1.0, "{series}");
    }
    for series in [
        "tracker_lag_seconds_total",
        "tracker_rounds_total",
        "arena_bytes",
        "index_bytes",
        "fabric_puts_total",
        "locks_total",
    ] {
        assert!(value(series) > 0.0, "{series}");
    }
    for series in
        ["checksum_retries_total", "lock_waits_total", "fabric_errors_total", "local_reads_total"]
    {
        assert_eq!(value(series), 0.0, "{series}");
    }
    assert!(!response.contains("forged"));
    let statuses =
        ["/healthz", "/readyz", "/other"].map(|path| cluster.http(1, path)[9..12].to_owned());
    assert_eq!(statuses, ["200", "200", "404"]);
}

mod host_only {
    use std::process::Command;

    use super::*;

    #[test]
    fn promtool_faults_only_the_old_name_that_is_kept() {
        let cluster = Cluster::plan().with_data_dirs().launch();
        cluster.client(1).tell("SET key value; SAVE");
        let check = |path| {
            let response = cluster.http(1, path);
            let page = response.split_once("\r\n\r\n").unwrap().1.to_owned();
            (outcome_of(Command::new("promtool").args(["check", "metrics"]), page.as_bytes()), page)
        };
        assert_eq!(check("/metrics?deprecated=false").0, (0, String::new(), String::new()));
        let ((_, _, stderr), page) = check("/metrics");
        assert!(
            stderr.lines().all(|line| line.starts_with("locokv_last_save_pause_microseconds "))
        );
        let value = |unit: &str| -> f64 {
            let name = format!("locokv_last_save_pause_{unit} ");
            page.lines().find_map(|line| line.strip_prefix(&name)).unwrap().parse().unwrap()
        };
        assert_eq!([value("seconds"), value("microseconds")], [0.0; 2], "a save holds no write");
    }
}
