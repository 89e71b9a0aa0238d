//! Managers for a simulation.

use std::sync::Arc;

use super::{Config, Contact, Liveness, Manager, Outbound, memory_bytes};
use crate::fabric::Fabric;

impl Manager {
    /// Managers that pass their messages in memory, on the fabrics that `open` makes.
    pub(crate) fn simulated(
        configs: Vec<Config>,
        open: impl Fn(&Config, usize) -> Box<dyn Fabric>,
    ) -> Vec<Self> {
        let nodes: Vec<_> = configs.iter().map(|config| config.node).collect();
        let make = |config: Config| {
            Config { fabric: Default::default(), ..config.clone() }
                .check()
                .expect("a valid configuration");
            let fabric = open(&config, memory_bytes(&config));
            let members = config.nodes().into_iter().filter(|node| nodes.contains(node)).collect();
            Self::without_contacts(config, members, fabric)
        };
        let mut managers: Vec<_> = configs.into_iter().map(make).collect();
        let all: Vec<_> = managers
            .iter()
            .map(|manager| (manager.node(), manager.config.threads, manager.mailbox.clone()))
            .collect();
        for manager in &mut managers {
            for (node, threads, mailbox) in
                all.iter().filter(|(node, ..)| *node != manager.config.node).cloned()
            {
                manager
                    .contacts
                    .insert(node, Contact { threads, outbound: Outbound::Mailbox(mailbox) });
            }
        }
        managers
    }

    pub(crate) fn in_series(mut self) -> Self {
        self.is_in_series = true;
        self
    }

    pub(crate) fn liveness(&self) -> Arc<Liveness> {
        self.liveness.clone()
    }
}
