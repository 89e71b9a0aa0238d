//! Listing keys. The index names their slots, and only a slot holds its key.
//!
//! A scan goes through the hashes in rising order, and its cursor is the next hash. A key keeps its
//! hash through moves and epochs, and is in every index for as long as it exists. So a scan finds
//! every key that exists throughout it, once, through any nodes.

use std::pin::pin;

use futures_util::future::try_join_all;

use super::placement::{KeyHash, PARTITIONS, Partition};
use super::slot::{self, Location};
use super::worker::admit;
use super::{Database, Error, MAX_KEY_BYTES, Worker};

/// Enough for nearly every key.
const FIRST_FETCH_BYTES: usize = 576;
const LONGEST_HEAD_BYTES: usize = MAX_KEY_BYTES + 64;
const AT_ONCE: usize = 256;
/// A step takes at least this share of a partition, since it costs a pass over all of it.
const STEPS_A_PARTITION: usize = 64;
const RANDOM_TRIES: usize = 100;

pub(super) struct Listed {
    pub hash: KeyHash,
    pub key: Vec<u8>,
    pub expires_at: Option<u64>,
}

impl Worker {
    /// About `count` keys from `cursor` on, and the next cursor, which is zero at the end.
    pub async fn scan(
        &self,
        database: Database,
        cursor: u64,
        count: usize,
    ) -> Result<(u64, Vec<Vec<u8>>), Error> {
        let (index, end) = (&self.node().holdings.index, (PARTITIONS as u64) << 32);
        let (mut hashes, mut cursor) = (Vec::new(), cursor.min(end));
        while cursor < end && hashes.len() < count {
            let (partition, mut rest) = (KeyHash::from_bits(cursor).partition(), Vec::new());
            admit(self.node().map.route(partition).condition)?;
            let size = index.count_exactly(partition, database) as usize;
            if size > 0 {
                index.for_each(partition, |hash, _| {
                    rest.extend(
                        (hash.database() == database && hash.bits() >= cursor).then_some(hash),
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
        let unexpired =
            self.list(&hashes).await?.into_iter().filter(|listed| !self.is_past(listed.expires_at));
        Ok((cursor % end, unexpired.map(|listed| listed.key).collect()))
    }

    pub async fn random_key(&self, database: Database) -> Result<Option<Vec<u8>>, Error> {
        self.check_all_partitions()?;
        for _ in 0..RANDOM_TRIES {
            let Some(hash) = self.node().holdings.index.any_in(database) else { break };
            let Some(Listed { key, expires_at, .. }) = self.list(&[hash]).await?.pop() else {
                continue;
            };
            if !self.is_past(expires_at) {
                return Ok(Some(key));
            }
            self.reap(&[self.key_in(database, &key)]).await?;
        }
        // There is none, or nearly all have expired, or they are being deleted.
        let mut cursor = 0;
        loop {
            let (next, mut keys) = self.scan(database, cursor, AT_ONCE).await?;
            if next == 0 || !keys.is_empty() {
                return Ok(keys.pop());
            }
            cursor = next;
        }
    }

    /// How many keys a database has, with those that have expired unnoticed.
    pub fn count_keys(&self, database: Database) -> Result<u64, Error> {
        self.check_all_partitions()?;
        let count = Partition::all()
            .map(|partition| self.node().holdings.index.count_in(partition, database))
            .sum();
        self.confirm_reads().map(|()| count)
    }

    /// The keys that have one of `hashes`, expired or not.
    pub(super) async fn list(&self, hashes: &[KeyHash]) -> Result<Vec<Listed>, Error> {
        let listing = pin!(async {
            let mut listed = Vec::with_capacity(hashes.len());
            for hashes in hashes.chunks(AT_ONCE) {
                listed.extend(
                    try_join_all(hashes.iter().map(|&hash| self.list_one(hash)))
                        .await?
                        .into_iter()
                        .flatten(),
                );
            }
            Ok(listed)
        });
        let listed = self.limit(listing, || Err(Error::TimedOut)).await?;
        self.confirm_reads().map(|()| listed)
    }

    async fn list_one(&self, hash: KeyHash) -> Result<Vec<Listed>, Error> {
        let heads = self.heads(hash).await?;
        if heads.iter().all(Option::is_some) {
            return Ok(heads.into_iter().flatten().collect());
        }
        // One is being written, and may be on its way to a slot that we have not seen.
        let _pass = self.enter().await?;
        let _guard = self.0.locker.lock(self.node().map.lock_of(hash)).await?.unfenced();
        Ok(self.heads(hash).await?.into_iter().flatten().collect())
    }

    /// What each slot of `hash` holds, if it is live.
    async fn heads(&self, hash: KeyHash) -> Result<Vec<Option<Listed>>, Error> {
        let mut heads = Vec::new();
        for location in self.node().holdings.index.lookup(hash).locations {
            let mut head = self.head(hash, location, FIRST_FETCH_BYTES).await?;
            if head.is_none() && location.capacity() > FIRST_FETCH_BYTES {
                head = self.head(hash, location, LONGEST_HEAD_BYTES).await?;
            }
            heads.push(head);
        }
        Ok(heads)
    }

    async fn head(
        &self,
        hash: KeyHash,
        location: Location,
        most: usize,
    ) -> Result<Option<Listed>, Error> {
        let node = self.node();
        let address = node.address(node.map.route(hash.partition()).primary(), location);
        let copy = self.thread().get(address, location.capacity().min(most)).await?;
        let item = slot::open(&copy, super::Load::Presence, node.seal, address);
        let item = item.filter(|item| node.hash(item.database, item.key) == hash);
        Ok(item.map(|item| Listed {
            hash,
            key: item.key.to_vec(),
            expires_at: item.attributes.expires_at,
        }))
    }
}
