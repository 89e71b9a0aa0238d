//! Which nodes may be asked for which keys.
//!
//! A shard is a set of keys and the nodes that serve them. LocoKV has one shard. Redis Cluster has
//! one for each primary, so that it is never made to redirect. INCR, and a data type's workload
//! on one key, send all their connections to that key's primary.

use locokv_client::{Connection, Error, Reply};
use redis_protocol::redis_keyslot;

use crate::fatal::Fatal;
use crate::options::{Options, Workload};
use crate::record::{COUNTER, key_name, tagged_key_name};

const SLOTS: usize = 16384;

pub struct Routing {
    pub nodes: Vec<String>,
    /// For each slot, its node. Empty if any node serves any key.
    by_slot: Vec<u8>,
    /// Likewise for each key of the prefill, which spares hashing it.
    owners: Vec<u8>,
    owns_keys: Vec<bool>,
}

impl Routing {
    pub fn anywhere(nodes: Vec<String>) -> Self {
        Self { nodes, by_slot: Vec::new(), owners: Vec::new(), owns_keys: vec![true] }
    }

    pub async fn discover(
        options: &Options,
        login: &locokv_client::Options,
    ) -> Result<Self, Fatal> {
        let first = options.nodes.first().ok_or("give at least one node")?;
        let mut connection = Connection::open_with(first, login).await?;
        let greeting = connection.call(&["PING"]).await.map_err(|error| match error {
            Error::NoReply(cause) => format!("cannot connect to {first}: {cause}"),
            other => other.to_string(),
        });
        if let Reply::Error(text) = greeting?
            && text.starts_with("NOAUTH")
        {
            return Err(format!("{first} needs a password. Give --pass or --pass-file").into());
        }
        // A server that is no Redis Cluster refuses the command.
        let Reply::Array(ranges) = connection.call(&["CLUSTER", "SLOTS"]).await? else {
            return Ok(Self::anywhere(options.nodes.clone()));
        };
        let (mut nodes, mut by_slot) = (Vec::new(), vec![None; SLOTS]);
        for range in &ranges {
            let (slots, address) =
                read_range(range, first).ok_or("cannot read the answer to CLUSTER SLOTS")?;
            let known = nodes.iter().position(|node| *node == address);
            let node = u8::try_from(known.unwrap_or(nodes.len()))
                .map_err(|_| "the cluster has more than 256 primaries")?;
            nodes.extend(known.is_none().then_some(address));
            by_slot[slots].fill(Some(node));
        }
        let by_slot: Vec<_> = by_slot
            .into_iter()
            .collect::<Option<_>>()
            .ok_or("some slots of the Redis Cluster have no node")?;
        if options.workload == Workload::Incr {
            let owner = by_slot[slot_of(COUNTER)];
            return Ok(Self::anywhere(vec![nodes.swap_remove(owner.into())]));
        }
        let data_type = options.data_type();
        let name = |key| data_type.map_or(key_name(key), |each| tagged_key_name(each.tag(), key));
        let owners: Vec<_> = (0..options.keys).map(|key| by_slot[slot_of(&name(key))]).collect();
        if let (Some(_), &[owner]) = (data_type, &owners[..]) {
            return Ok(Self::anywhere(vec![nodes.swap_remove(owner.into())]));
        }
        let owns_keys = (0..nodes.len()).map(|node| owners.contains(&(node as u8))).collect();
        Ok(Self { nodes, by_slot, owners, owns_keys })
    }

    pub fn shards(&self) -> usize {
        self.owns_keys.len()
    }

    pub fn has_keys(&self, shard: usize) -> bool {
        self.owns_keys[shard]
    }

    pub fn shard_of(&self, key: u32) -> usize {
        if self.by_slot.is_empty() {
            return 0;
        }
        self.owners
            .get(key as usize)
            .copied()
            .unwrap_or_else(|| self.by_slot[slot_of(&key_name(key))])
            .into()
    }

    /// The node and the shard of the connection with this number.
    pub fn place(&self, connection: usize) -> (&str, usize) {
        (&self.nodes[connection % self.nodes.len()], connection % self.shards())
    }
}

fn slot_of(name: &[u8]) -> usize {
    redis_keyslot(name).into()
}

fn read_range(range: &Reply, asked: &str) -> Option<(std::ops::RangeInclusive<usize>, String)> {
    let Reply::Array(fields) = range else { return None };
    let [Reply::Integer(first), Reply::Integer(last), Reply::Array(primary), ..] = &fields[..]
    else {
        return None;
    };
    let [Reply::Bulk(host), Reply::Integer(port), ..] = &primary[..] else { return None };
    let address = match str::from_utf8(host).ok()? {
        "" => format!("{}:{port}", asked.rsplit_once(':')?.0),
        host if host.contains(':') => format!("[{host}]:{port}"),
        host => format!("{host}:{port}"),
    };
    (0 <= *first && first <= last && *last < SLOTS as i64)
        .then_some((*first as usize..=*last as usize, address))
}
