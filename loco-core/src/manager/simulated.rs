//! Managers for a simulation.

use std::sync::Arc;

use parking_lot::Mutex;

use super::config::Config;
use super::layout::fabric_config;
use super::node::{Manager, Outbound, PeerState};
use crate::fabric::Liveness;
use crate::fabric::sim::{World, open};

impl Manager {
    /// Managers that pass their messages in memory, on the simulated fabric of `world`.
    pub(crate) fn simulated(configs: Vec<Config>, world: &Arc<Mutex<World>>) -> Vec<Self> {
        let nodes: Vec<_> = configs.iter().map(|config| config.node).collect();
        let make = |config: Config| {
            Config { fabric: Default::default(), ..config.clone() }
                .check()
                .expect("a valid configuration");
            let fabric = open(world, &fabric_config(&config, None), &config.nodes());
            let members = config.nodes().into_iter().filter(|node| nodes.contains(node)).collect();
            Self::unconnected(config, members, fabric)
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
                    .peers
                    .insert(node, PeerState { threads, outbound: Outbound::Mailbox(mailbox) });
            }
        }
        managers
    }

    pub(crate) fn with_generations(mut self) -> Self {
        self.has_generations = true;
        self
    }

    pub(crate) fn liveness(&self) -> Arc<Liveness> {
        self.liveness.clone()
    }
}
