//! Checking a simulated cluster once its clients have finished.

use std::collections::BTreeMap;
use std::io;

use locokv_store::{DumpSink, Item, Partition, Store};
use locokv_testing::history::{self, Input, Output};

use super::checker::Verdict;
use super::cluster::SimCluster;

/// By key: its value, and how many pages that has.
#[derive(Default, PartialEq)]
struct Contents(BTreeMap<Vec<u8>, (Vec<u8>, u64)>);

impl DumpSink for Contents {
    fn add(&mut self, Item { key, value, part, .. }: Item<'_>) -> io::Result<()> {
        let pages = part.root_head().map_or(0, |head| head.pages);
        assert!(self.0.insert(key.to_vec(), (value.to_vec(), pages)).is_none());
        Ok(())
    }

    fn wait(&mut self, _: usize) -> io::Result<()> {
        Err(io::Error::other("a slot is not at rest"))
    }
}

impl SimCluster {
    /// Reads every key, and checks all that has happened.
    pub fn check_history(&mut self) -> Verdict {
        let at_rest = self.check_at_rest();
        for node in self.members() {
            self.start_client(node, vec![Input::Get((0..history::KEYS).collect())]);
            self.await_clients();
            if !matches!(self.log.operations.borrow().last().unwrap().op.1, Output::Values(_)) {
                return Verdict::Other(format!(
                    "node {node} does not serve: {:?}",
                    self.log.errors.borrow().last()
                ));
            }
        }
        // With one copy, a key whose writer is cut off in mid-put is lost, and counted.
        let is_torn =
            self.processes.values().any(|process| process.node_state.stats().torn_slots > 0);
        let may_tear = self.cluster_state.view.placements[0].replicas.len() == 1;
        if !((is_torn && may_tear) || self.log.is_linearizable()) {
            return Verdict::NotLinearizable;
        }
        at_rest.err().map_or(Verdict::Linearizable, Verdict::Other)
    }

    /// Once all is quiet: whether the members' indexes and copies are alike, and nothing has leaked.
    pub fn check_at_rest(&mut self) -> Result<(), String> {
        self.await_clients();
        self.await_maintenance();
        while self.step() {}
        let stores: Vec<_> =
            self.members().iter().map(|node| self.processes[node].store.clone().unwrap()).collect();
        if stores.iter().any(|store| !store.has_whole_index() || store.state().has_leaks()) {
            return Err(
                "a node still lacks a part of its index, or has not reclaimed its memory".into()
            );
        }
        let (mut indexed_bytes, mut owned_pages) = (0, 0);
        let is_held = |&partition: &Partition| {
            stores.iter().any(|store| store.state().partition_bytes(partition) > 0)
        };
        for partition in Partition::all().filter(is_held) {
            let copy_on = |store: &Store| {
                let mut contents = Contents::default();
                store.dump(partition, &mut contents).map_err(|error| error.to_string())?;
                match contents.0.len() as u64 >= store.state().partition_keys(partition) {
                    true => Ok(contents.0),
                    false => Err("an index names a slot that is not live".to_owned()),
                }
            };
            let holders = stores[0].nodes_of(partition);
            let holders = stores.iter().filter(|store| holders.contains(&store.manager().node()));
            let copies = holders.map(copy_on).collect::<Result<Vec<_>, _>>()?;
            let digests: Vec<_> =
                stores.iter().map(|store| store.state().index_digest(partition)).collect();
            if copies.iter().any(|copy| *copy != copies[0])
                || digests.iter().any(|&digest| digest != digests[0])
            {
                return Err(format!("the copies or indexes of {partition:?} differ"));
            }
            owned_pages += copies[0].values().map(|(_, pages)| pages).sum::<u64>();
        }
        let pages = stores[0].state().stats().pages;
        if pages != owned_pages {
            return Err(format!("there are {pages} pages, and the roots own {owned_pages}"));
        }
        for partition in Partition::all() {
            let copies = self.cluster_state.view.placements[partition.index()].in_use().len();
            indexed_bytes += copies * stores[0].state().indexed_bytes(partition);
        }
        let used_bytes: u64 = stores.iter().map(|store| store.state().arena_used_bytes()).sum();
        if used_bytes == indexed_bytes as u64 {
            Ok(())
        } else {
            Err(format!("{used_bytes} bytes are in use, for {indexed_bytes} of slots"))
        }
    }
}
