//! Going through the keys.
//!
//! A scan goes through the hashes in rising order, and its cursor is the next hash. A key keeps its
//! hash through moves and epochs, and is in every index for as long as it exists. So a scan finds
//! every key that exists throughout it, once, through any nodes.

use std::rc::Rc;

use super::listing::{Listed, Lister};
use crate::error::Error;
use crate::layout::{Database, KeyHash, PARTITIONS, Partition, ValueType};
use crate::operation::{Context, Deadline};
use crate::write::{Writer, delete_expired};

/// A step takes at least this share of a partition, since it costs a pass over all of it.
const STEPS_A_PARTITION: usize = 64;
const RANDOM_TRIES: usize = 100;
const RANDOM_SCAN_KEYS: usize = 256;

pub(crate) struct Scanner {
    context: Rc<Context>,
    lister: Rc<Lister>,
    writer: Rc<Writer>,
}

impl Scanner {
    pub fn new(context: Rc<Context>, lister: Rc<Lister>, writer: Rc<Writer>) -> Self {
        Self { context, lister, writer }
    }

    /// Those of about `count` keys from `cursor` on that have the type, and the next cursor, which is zero
    /// at the end.
    pub async fn scan(
        &self,
        database: Database,
        cursor: u64,
        count: usize,
        only: Option<ValueType>,
        deadline: &Deadline,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let (next, listed) = self.list(database, cursor, count, deadline).await?;
        let wanted = listed
            .into_iter()
            .filter(|listed| !self.context.is_past(listed.attributes.expires_at))
            .filter(|listed| only.is_none_or(|only| only == listed.attributes.value_type));
        Ok((next, wanted.map(|listed| listed.key).collect()))
    }

    /// As [`Scanner::scan`], with the keys of every type, expired or not.
    pub async fn list(
        &self,
        database: Database,
        cursor: u64,
        count: usize,
        deadline: &Deadline,
    ) -> Result<(u64, Vec<Listed>), Error> {
        self.context.node().check_index()?;
        let (index, end) = (&self.context.index(), (PARTITIONS as u64) << 32);
        self.context.node().check_durable()?;
        let (mut hashes, mut cursor) = (Vec::new(), cursor.min(end));
        while cursor < end && hashes.len() < count {
            let (partition, mut rest) = (KeyHash::from_bits(cursor).partition(), Vec::new());
            self.context.node().map.route(partition).condition.check()?;
            let size = index.count_exactly(partition, database) as usize;
            if size > 0 {
                index.for_each(partition, |hash, _| {
                    rest.extend(
                        (hash.database() == database && !hash.is_page() && hash.bits() >= cursor)
                            .then_some(hash),
                    )
                });
            }
            let wanted = (count - hashes.len()).max(size / STEPS_A_PARTITION);
            cursor = (partition.index() as u64 + 1) << 32;
            if rest.len() > wanted {
                let last = *rest.select_nth_unstable(wanted - 1).1;
                rest.truncate(wanted);
                cursor = last.bits() + 1;
            }
            hashes.append(&mut rest);
        }
        hashes.sort_unstable();
        hashes.dedup();
        Ok((cursor % end, self.lister.list(&hashes, deadline).await?))
    }

    pub async fn random_key(
        &self,
        database: Database,
        deadline: &Deadline,
    ) -> Result<Option<Vec<u8>>, Error> {
        self.context.node().check_all_partitions()?;
        for _ in 0..RANDOM_TRIES {
            let Some(hash) = self.context.index().any_in(database) else { break };
            let Some(Listed { key, attributes, .. }) =
                self.lister.list(&[hash], deadline).await?.pop()
            else {
                continue;
            };
            if !self.context.is_past(attributes.expires_at) {
                return Ok(Some(key));
            }
            delete_expired(&self.writer, deadline, &[self.context.key(database, &key)]).await?;
        }
        // There is none, or nearly all have expired, or they are being deleted.
        let mut cursor = 0;
        loop {
            let (next, mut keys) =
                self.scan(database, cursor, RANDOM_SCAN_KEYS, None, deadline).await?;
            if next == 0 || !keys.is_empty() {
                return Ok(keys.pop());
            }
            cursor = next;
        }
    }

    /// How many keys a database has, with those that have expired unnoticed.
    pub fn count_keys(&self, database: Database) -> Result<u64, Error> {
        self.context.node().check_all_partitions()?;
        let index = self.context.index();
        let count = Partition::all().map(|partition| index.count_in(partition, database)).sum();
        self.context.confirm_reads().map(|()| count)
    }
}
