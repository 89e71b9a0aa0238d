//! What commands may ask of the node.

use std::sync::Arc;

use locokv_cluster::Membership;
use locokv_commands::{Connection, Node, Shutdown};
use locokv_store::{Database, SyncPolicy};

use crate::metrics;
use crate::state::Shared;

pub(super) struct NodeHandle(pub Arc<Shared>);

impl Node for NodeHandle {
    fn membership(&self) -> &Arc<Membership> {
        &self.0.membership
    }

    fn connections(&self) -> Vec<Arc<dyn Connection>> {
        self.0.clients.all().into_iter().map(|client| client as _).collect()
    }

    fn accepts_password(&self, password: &[u8]) -> bool {
        self.0.config.password.as_ref().is_none_or(|known| known.is(password))
    }

    fn redis_config(&self) -> Vec<(&'static str, String)> {
        let (config, port) = (&self.0.config, self.0.port);
        let (limits, every) = (&config.limits, config.save_every.as_secs());
        let sync = self.0.membership.health().sync;
        let directory = config.data_dir.as_ref().and_then(|path| std::path::absolute(path).ok());
        vec![
            ("appendfsync", sync.max(SyncPolicy::EverySecond).name().to_owned()),
            ("appendonly", if sync.is_on() { "yes" } else { "no" }.into()),
            ("client-query-buffer-limit", limits.request_bytes.to_string()),
            ("cluster-enabled", "no".into()),
            ("databases", Database::COUNT.to_string()),
            ("dir", directory.unwrap_or_default().display().to_string()),
            ("maxclients", self.0.clients.most.to_string()),
            ("maxmemory", config.store.arena_bytes.to_string()),
            ("maxmemory-clients", limits.client_bytes.to_string()),
            ("port", if config.tls.is_none() { port } else { 0 }.to_string()),
            ("proto-max-bulk-len", config.store.max_value_bytes.to_string()),
            ("save", if every == 0 { String::new() } else { format!("{every} 1") }),
            ("tls-port", if config.tls.is_some() { port } else { 0 }.to_string()),
        ]
    }

    fn info(&self, is_shown: &dyn Fn(&str, bool) -> bool) -> String {
        metrics::info(&self.0, is_shown)
    }

    fn reset_statistics(&self) {
        metrics::reset_statistics(&self.0);
    }

    fn last_save_unix_seconds(&self) -> u64 {
        self.0.last_save_unix_seconds(&self.0.membership.health())
    }

    fn shut_down(&self, manner: Shutdown) {
        self.0.stop.send_replace(Some(manner));
    }
}
