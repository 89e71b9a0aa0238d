//! The manual's list of absent commands, against the real redis-server.

mod host_only {
    use std::collections::BTreeSet;

    use crate::client::Client;
    use crate::harness::Cluster;

    const MANUAL: &str = include_str!("../../../docs/commands.md");

    #[test]
    fn every_command_of_redis_is_served_or_listed_as_absent() {
        let (_, section) = MANUAL.split_once("### Commands that are absent").unwrap();
        let rows =
            section.split("\n#").next().unwrap().lines().filter(|line| line.starts_with('|'));
        // Options of newer releases are named in sentences, after a row's plain list.
        let names =
            rows.flat_map(|row| row.split(" The ").next().unwrap().split('`').skip(1).step_by(2));
        let listed: BTreeSet<_> = names.collect();

        let cluster = Cluster::start();
        let (_redis, address) = cluster.start_redis(&[]);
        let commands = Client::connect(&address).unwrap().run("COMMAND LIST").parts();
        assert!(commands.len() > 300);
        let mut wrong = Vec::new();
        for name in commands.iter().map(|name| name.text().to_uppercase().replace('|', " ")) {
            // Inside a transaction a command is only looked up, so SHUTDOWN does no harm.
            let reply =
                cluster.client(1).pipeline([vec!["MULTI"], name.split(' ').collect()]).remove(1);
            let text = format!("{reply:?}");
            let is_absent = text.contains("ERR unknown ");
            let is_listed =
                listed.contains(&*name) || listed.contains(name.split(' ').next().unwrap());
            if is_absent != is_listed || is_absent != text.contains("LocoKV") {
                wrong.push((name, reply));
            }
        }
        assert_eq!(wrong, []);
    }
}
