//! Finding the keys that have some hashes. The index names their slots, and only a slot holds its key.

use std::pin::pin;
use std::rc::Rc;

use futures_util::future::try_join_all;

use crate::error::Error;
use crate::layout::slot::{self, Load};
use crate::layout::{Attributes, KeyHash, Location, RootHead};
use crate::limits::MAX_KEY_BYTES;
use crate::operation::{Context, Deadline, GateGuard, Key};
use crate::write::Locks;

/// Enough for nearly every key.
const FIRST_FETCH_BYTES: usize = 576;
const LONGEST_HEAD_BYTES: usize = MAX_KEY_BYTES + slot::MAX_KEY_START;
const AT_ONCE: usize = 256;

pub(crate) struct Listed {
    pub hash: KeyHash,
    pub key: Vec<u8>,
    pub attributes: Attributes,
    /// If its value has pages.
    pub root_head: Option<RootHead>,
}

pub(crate) struct Lister {
    context: Rc<Context>,
    locks: Rc<Locks>,
}

impl Lister {
    pub fn new(context: Rc<Context>, locks: Rc<Locks>) -> Self {
        Self { context, locks }
    }

    /// The listed keys, ready to be read or written.
    pub fn keys_of<'a>(&self, listed: &'a [Listed]) -> Vec<Key<'a>> {
        listed.iter().map(|listed| self.context.hashed_key(&listed.key, listed.hash)).collect()
    }

    /// The keys that have one of `hashes`, expired or not.
    pub async fn list(
        &self,
        hashes: &[KeyHash],
        deadline: &Deadline,
    ) -> Result<Vec<Listed>, Error> {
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
        let listed = deadline.limit(listing).await?;
        self.context.confirm_reads().map(|()| listed)
    }

    async fn list_one(&self, hash: KeyHash) -> Result<Vec<Listed>, Error> {
        let heads = self.heads(hash).await?;
        if heads.iter().all(Option::is_some) {
            return Ok(heads.into_iter().flatten().collect());
        }
        // One is being written, and may be on its way to a slot that we have not seen.
        let _gate = GateGuard::enter(&self.context).await?;
        let _guard = self.locks.lock_hash(hash).await?;
        Ok(self.heads(hash).await?.into_iter().flatten().collect())
    }

    /// What each slot of `hash` holds, if it is live.
    async fn heads(&self, hash: KeyHash) -> Result<Vec<Option<Listed>>, Error> {
        let mut heads = Vec::new();
        for location in self.context.index().lookup(hash).locations {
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
        let node = self.context.node();
        let address = node.arenas.address(node.map.route(hash.partition()).primary(), location);
        let copy = self.context.thread().get(address, location.capacity().min(most)).await?;
        let item = slot::open(&copy, Load::Presence, node.objects.seal, address);
        let item = item.filter(|item| node.hash_of(item.name()) == Some(hash));
        Ok(item.map(|item| Listed {
            hash,
            key: item.key.to_vec(),
            attributes: item.attributes,
            root_head: item.part.root_head(),
        }))
    }
}
