//! Chooses the commands of a sub-batch, and groups them by key.
//!
//! Single-key commands on one key form a group, which is one operation of the store: one read, or
//! one lock, one read and one commit. The commands run in order on its entry, so a hot key costs no
//! more than a cold one. A multi-key command is a group by itself. No two groups share a key, since
//! the sub-batch ends before a command that would make them.

use loco_core::Window;
use locokv_commands::Request;
use locokv_store::{Key, Load, Worker};

/// A sub-batch ends once its values come to about this much, which bounds its copies and replies.
pub(super) const SUB_BATCH_BYTES: usize = 1 << 20;
/// Marks the last request of a group.
pub(super) const LAST: u8 = u8::MAX;

const _: () = assert!(Window::SIZE <= u128::BITS as usize);

#[derive(Clone, Copy)]
pub(super) struct Group {
    /// The indexes of its first and last requests.
    pub first: u8,
    pub last: u8,
    pub load: Load,
    pub writes: bool,
}

/// What the groups of a sub-batch refer to.
#[derive(Clone, Copy)]
pub(super) struct Grouped<'w, 'a> {
    pub requests: &'w [Request<'a>],
    pub keys: &'w [Key<'a>],
    /// For each request, the next of its group, or `LAST`.
    pub next: &'w [u8; Window::SIZE],
}

/// The indexes of a group's requests. `next` has, for each request, the next of its group.
#[inline]
pub(super) fn members(next: &[u8], group: Group) -> impl Iterator<Item = usize> {
    let after = move |&index: &u8| (index != group.last).then(|| next[usize::from(index)]);
    std::iter::successors(Some(group.first), after).map(usize::from)
}

impl<'w, 'a> Grouped<'w, 'a> {
    #[inline]
    pub fn members(&self, group: Group) -> impl Iterator<Item = usize> + use<'w> {
        members(self.next, group)
    }

    #[inline]
    pub fn keys_of(&self, group: Group) -> &'w [Key<'a>] {
        &self.keys[self.requests[usize::from(group.first)].keys.clone()]
    }

    /// The key of a group that writes just one, and is cheap to run again. Only its last request can be heavy.
    #[inline]
    pub fn sole_light_write(&self, group: Group) -> Option<&'w Key<'a>> {
        self.sole_light_key(group).filter(|_| group.writes)
    }

    /// The same, whether it writes or not.
    #[inline]
    pub fn sole_light_key(&self, group: Group) -> Option<&'w Key<'a>> {
        let [key] = self.keys_of(group) else { return None };
        (!self.requests[usize::from(group.last)].is_heavy).then_some(key)
    }
}

/// Gives the groups, and how many requests they cover.
pub(super) fn form_groups(
    worker: &Worker,
    requests: &[Request<'_>],
    keys: &mut [Key<'_>],
    next: &mut [u8],
    combines: bool,
) -> (Vec<Group>, usize) {
    let mut groups: Vec<Group> = Vec::with_capacity(requests.len());
    let mut taken = Taken::new();
    let (mut bytes, mut longest) = (0, 0);
    for (request, index) in requests.iter().zip(0..) {
        if bytes > SUB_BATCH_BYTES
            || request.keys.end - requests[0].keys.start > Window::SIZE && index > 0
        {
            return (groups, index.into());
        }
        longest = request.arguments.wire_len().max(longest);
        let is_long =
            |keys: &[Key<'_>]| keys.iter().map(Key::size_hint).sum::<usize>() > SUB_BATCH_BYTES;
        // Its reply would be copied if it had to be put in order.
        if index > 0 && is_long(&keys[request.keys.clone()]) {
            return (groups, index.into());
        }
        if let Some(group) = keys[request.keys.clone()].iter().find_map(|key| taken.group_of(key)) {
            let group = &mut groups[group];
            let first_keys = requests[usize::from(group.first)].keys.clone();
            // The group's key may be that of a blind write, whose size nobody has needed so far.
            if request.load > group.load {
                worker.refresh(&mut keys[first_keys.start]);
            }
            match (&keys[first_keys], &keys[request.keys.clone()]) {
                // It may return the stored value, or one that the sub-batch has written.
                ([theirs], [ours]) if combines && theirs.bytes() == ours.bytes() => {
                    bytes += theirs.size_hint().max(longest)
                }
                _ => return (groups, index.into()),
            }
            next[usize::from(group.last)] = index;
            *group = Group {
                last: index,
                load: group.load.max(request.load),
                writes: group.writes | request.writes,
                ..*group
            };
        } else {
            for key in &mut keys[request.keys.clone()] {
                if key.needs_lookup() {
                    worker.refresh(key);
                }
                bytes += key.size_hint();
                taken.add(key, groups.len() as u8);
            }
            groups.push(Group {
                first: index,
                last: index,
                load: request.load,
                writes: request.writes,
            });
        }
    }
    (groups, requests.len())
}

/// The keys of a sub-batch so far, each with its group: a hash table with linear probing.
struct Taken {
    /// One more than a place in `keys`, or zero.
    table: [u8; 4 * Window::SIZE],
    keys: Vec<(u64, u8)>,
}

impl Taken {
    #[inline]
    fn new() -> Self {
        Self { table: [0; _], keys: Vec::with_capacity(Window::SIZE) }
    }

    #[inline]
    fn group_of(&self, key: &Key<'_>) -> Option<usize> {
        let place = self.table[self.probe(key)].checked_sub(1)?;
        Some(self.keys[usize::from(place)].1.into())
    }

    /// Keys past a window's worth are those of a request that has the sub-batch to itself.
    #[inline]
    fn add(&mut self, key: &Key<'_>, group: u8) {
        if self.keys.len() < Window::SIZE {
            let position = self.probe(key);
            self.keys.push((key.hash(), group));
            self.table[position] = self.keys.len() as u8;
        }
    }

    /// Where the key is, or would be.
    #[inline]
    fn probe(&self, key: &Key<'_>) -> usize {
        let mut position = key.hash() as usize % self.table.len();
        while let Some(place) = self.table[position].checked_sub(1)
            && self.keys[usize::from(place)].0 != key.hash()
        {
            position = (position + 1) % self.table.len();
        }
        position
    }
}
