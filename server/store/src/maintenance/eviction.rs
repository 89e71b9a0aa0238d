//! Making room by deleting keys: those that were used least recently, or those that will expire soonest.
//!
//! A read writes nothing, so use is noted in the index. Each entry has a stamp from a clock that ticks
//! as keys are inserted. A node that uses a key whose stamp is old renews it, and tells the other
//! nodes. So every node knows of all use, for at most one word on a ring for each key and tick.
//!
//! A writer that is refused for lack of bytes samples the full node's keys, and deletes the oldest.
//! Holes that are too small are for compaction to join.

use std::cmp::Reverse;
use std::pin::pin;
use std::rc::Rc;

use futures_util::FutureExt;
use hashbrown::HashMap;
use loco_core::NodeId;
use rand::seq::IndexedRandom;
use tokio::sync::Mutex;

use crate::commit::{Allocator, Announcer};
use crate::error::Error;
use crate::eviction_policy::EvictionPolicy;
use crate::keyspace::{Listed, Lister};
use crate::layout::slot::Load;
use crate::layout::{KeyHash, Location, MAX_SIZES, Message, Partition};
use crate::messaging::Removal;
use crate::operation::{Context, Deadline, Entries, Entry, Key};
use crate::write::{Writer, write_many};

/// How many keys are looked at for each that is deleted.
const SAMPLES: usize = 8;
const MAX_VICTIMS: usize = 256;
/// Beyond what a write lacks, one eviction takes at most this share of the node's keys and of its arena.
const SHARE: u64 = 64;

pub(crate) struct Evictor {
    context: Rc<Context>,
    announcer: Rc<Announcer>,
    allocator: Rc<Allocator>,
    lister: Rc<Lister>,
    writer: Rc<Writer>,
    /// By node. Held while this worker evicts keys from it.
    evicting: Vec<Mutex<()>>,
}

impl Evictor {
    pub fn new(
        context: Rc<Context>,
        announcer: Rc<Announcer>,
        allocator: Rc<Allocator>,
        lister: Rc<Lister>,
        writer: Rc<Writer>,
    ) -> Self {
        let highest = context.node().manager.nodes().last().expect("there is a node");
        let evicting = (0..=highest.index()).map(|_| Mutex::default()).collect();
        Self { context, announcer, allocator, lister, writer, evicting }
    }

    /// Tells the other nodes of the stamps that looking `keys` up has renewed.
    pub fn report_use(&self, keys: &[Key<'_>]) {
        let renewed: Vec<_> =
            keys.iter().filter(|key| key.lookup.has_renewed).map(|key| key.hash).collect();
        renewed
            .chunks(MAX_SIZES)
            .for_each(|hashes| self.announcer.try_broadcast(&Message::Touch(hashes.to_vec())));
    }

    /// Deletes keys on `node`, until it has what refused writes have lacked. Gives whether it had any.
    pub async fn evict(&self, node: NodeId, deadline: &Deadline) -> Result<bool, Error> {
        let evicting = &self.evicting[node.index()];
        // The writes of a window are refused together, and one eviction serves many of them.
        let Ok(_alone) = evicting.try_lock() else {
            let over = pin!(evicting.lock().map(|_| Ok(true)));
            return deadline.limit(over).await;
        };
        let (lacking, mut freed) = (self.allocator.take_lacking(node), 0);
        let enough = lacking.max(self.context.node().arenas.bytes(node) / SHARE);
        while freed == 0 || freed < lacking {
            let victims = self.victims_on(node, deadline).await?;
            if victims.is_empty() {
                break;
            }
            freed += deadline
                .excluding_own_time(self.delete_some(&victims, enough - freed, deadline))
                .await?;
        }
        Ok(freed > 0)
    }

    /// Counts keys that there is no room to load as evicted. Gives false if this is no cache.
    pub fn evict_unloaded(&self, keys: usize) -> bool {
        let evicts = self.context.node().options.eviction.takes_any_key();
        self.context.counters().evicted_keys.add(if evicts { keys as u64 } else { 0 });
        evicts
    }

    /// Deletes the first of `victims`, until that frees `enough` bytes. Gives about how many it has freed.
    async fn delete_some(
        &self,
        victims: &[(KeyHash, Location)],
        enough: u64,
        deadline: &Deadline,
    ) -> Result<u64, Error> {
        let (mut freed, takes_any_key) = (0, self.context.node().options.eviction.takes_any_key());
        for batch in victims.chunks(self.writer.batch_keys()) {
            if freed >= enough {
                break;
            }
            let hashes: Vec<_> = batch.iter().map(|&(hash, _)| hash).collect();
            let mut listed = self.lister.list(&hashes, deadline).await?;
            // They are listed in order. Only a root knows how much its pages take.
            let mut count = 0;
            for &(hash, location) in batch {
                if freed < enough {
                    let own = listed[count..].iter().take_while(|listed| listed.hash == hash);
                    let page_bytes =
                        |listed: &Listed| listed.root_head.map_or(0, |head| head.bytes);
                    freed += location.capacity() as u64 + own.clone().map(page_bytes).sum::<u64>();
                    count += own.count();
                }
            }
            listed.truncate(count);
            let keys = self.lister.keys_of(&listed);
            let delete = |entries: &mut Entries<'_, '_>| {
                // A key may have lost its expiry since it was drawn.
                let may_go = |entry: &Entry<'_>| {
                    entry.exists() && (takes_any_key || entry.attributes().expires_at.is_some())
                };
                let places = (0..keys.len()).filter(|&place| {
                    may_go(&entries[place]).then(|| entries[place].delete()).is_some()
                });
                places.collect::<Vec<_>>()
            };
            let deleted = write_many(&self.writer, deadline, &keys, Load::Presence, delete).await;
            let deleted = deleted.map_err(Error::of_own_write)?;
            self.context.counters().evicted_keys.add(deleted.len() as u64);
            for &place in deleted.iter().filter(|_| self.context.node().state.reports_removals()) {
                let key = &keys[place];
                self.writer.messenger().report(Removal::Evicted, key.database(), key.bytes());
            }
        }
        Ok(freed)
    }

    /// The partitions that have a copy on `node`, with that copy's column.
    fn partitions_on(&self, node: NodeId) -> impl Iterator<Item = (Partition, usize)> {
        let is_serving = |&partition: &Partition| {
            self.context.node().map.route(partition).condition.check().is_ok()
        };
        Partition::all().filter(is_serving).filter_map(move |partition| {
            Some((partition, self.context.node().map.route(partition).rank_of(node)?))
        })
    }

    /// Those of a sample that should go first, in that order, with their slots on `node`.
    async fn victims_on(
        &self,
        node: NodeId,
        deadline: &Deadline,
    ) -> Result<Vec<(KeyHash, Location)>, Error> {
        let (index, policy) = (self.context.index(), self.context.node().options.eviction.get());
        let only_volatile = policy != EvictionPolicy::AllKeysLru;
        let sized = self.partitions_on(node).map(|(partition, rank)| {
            let (keys, volatile) = index.size_of(partition);
            (partition, rank, if only_volatile { volatile } else { keys })
        });
        let partitions: Vec<_> = sized.filter(|&(.., keys)| keys > 0).collect();
        let count = (partitions.iter().map(|&(.., keys)| keys).sum::<u64>() / SHARE)
            .clamp(1, MAX_VICTIMS as u64) as usize;
        let draw = |_| {
            let &(partition, rank, _) = partitions.choose(&mut rand::rng())?;
            let (hash, slots, age) = index.sample(partition, only_volatile)?;
            Some((Reverse(age), hash, slots.column(rank)?))
        };
        let mut sample: Vec<_> = (0..count * SAMPLES).filter_map(draw).collect();
        if policy == EvictionPolicy::VolatileTtl {
            let hashes: Vec<_> = sample.iter().map(|&(_, hash, _)| hash).collect();
            let listed = self.lister.list(&hashes, deadline).await?.into_iter();
            let expiries: HashMap<_, _> =
                listed.map(|listed| (listed.hash, listed.attributes.expires_at)).collect();
            sample.sort_by_key(|(_, hash, _)| {
                expiries.get(hash).copied().flatten().unwrap_or(u64::MAX)
            });
        } else {
            sample.sort_by_key(|&(age, ..)| age);
        }
        Ok(sample.into_iter().take(count).map(|(_, hash, location)| (hash, location)).collect())
    }
}
