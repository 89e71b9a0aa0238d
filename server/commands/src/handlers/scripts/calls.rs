//! The commands that a script runs, on the entries of its declared keys.

use hashbrown::HashMap;
use locokv_lua::{Bounds, Commands};
use locokv_resp::{Allocator, Arguments, Reply, excerpt};
use locokv_store::{Change, Entries, Entry};

use crate::dispatch::{Keys, NOT_IN_SCRIPTS, PURE, Request, Table};
use crate::handlers::streams::check_read_in_script;
use crate::memory::Reservation;
use crate::refusal::Refusal;
use crate::session::Session;

pub(super) struct Calls<'c, 'a> {
    session: &'c Session,
    table: &'c Table,
    entries: &'c mut [Entry<'a>],
    /// For each declared key, its place among the entries.
    places: HashMap<&'a [u8], usize>,
    may_write: bool,
    /// For each entry that the script may have changed, how it found it.
    originals: HashMap<usize, (Change<'a>, usize)>,
    /// How much longer those have become.
    growth: usize,
    /// For the copies of their values.
    copies: Reservation,
    /// For the reply of the last command.
    reply_memory: Reservation,
    /// Whether a command could not get a page, so that the store will drop the whole run.
    is_void: bool,
}

/// Grows the reply of a script's command, within the script's memory and that of all clients.
struct BoundedReply<'r> {
    session: &'r Session,
    bounds: &'r Bounds,
    memory: &'r Reservation,
}

impl<'c, 'a> Calls<'c, 'a> {
    pub fn new(
        session: &'c Session,
        table: &'c Table,
        keys: impl Iterator<Item = &'a [u8]>,
        entries: Entries<'c, 'a>,
        may_write: bool,
    ) -> Self {
        let places = keys.zip(entries.places.iter().copied()).collect();
        Self {
            session,
            table,
            entries: entries.distinct,
            places,
            may_write,
            originals: HashMap::new(),
            growth: 0,
            copies: session.budget().reservation(),
            reply_memory: session.budget().reservation(),
            is_void: false,
        }
    }

    /// Gives whether the run is void.
    pub fn undo(self) -> bool {
        self.originals
            .into_iter()
            .for_each(|(place, (change, _))| *self.entries[place].change_mut() = change);
        self.is_void
    }

    fn run(
        &mut self,
        request: &Request<'_>,
        bounds: &Bounds,
        output: &mut Vec<u8>,
    ) -> Result<(), Refusal> {
        let places = self.admit(request)?;
        let mut distinct = places.clone();
        distinct.sort_unstable();
        distinct.dedup();
        let untouched = distinct.iter().filter(|place| !self.originals.contains_key(*place));
        let bytes = untouched.map(|&place| self.entries[place].len()).sum();
        if request.writes && !self.copies.try_add(bytes) {
            return Err(self.session.out_of_memory());
        }
        for &place in distinct.iter().filter(|_| request.writes) {
            let entry = &mut self.entries[place];
            let (_, len) = self
                .originals
                .entry(place)
                .or_insert_with(|| (entry.change_mut().clone(), held_bytes(entry)));
            self.growth -= held_bytes(entry).saturating_sub(*len);
        }
        // The arguments do not live as long as the entries, so those are moved out for the command.
        let mut moved: Vec<Entry<'_>> =
            distinct.iter().map(|&place| std::mem::take(&mut self.entries[place])).collect();
        let places: Vec<_> =
            places.iter().map(|place| distinct.partition_point(|other| other < place)).collect();
        let allocator = BoundedReply { session: self.session, bounds, memory: &self.reply_memory };
        let reply = Reply::new(output, bounds.protocol()).within(&allocator);
        let outcome =
            request.run(self.session, Entries { distinct: &mut moved, places: &places }, reply);
        for (&place, mut entry) in distinct.iter().zip(moved) {
            if request.writes {
                self.growth += held_bytes(&mut entry).saturating_sub(self.originals[&place].1);
            }
            self.entries[place] = entry.into_owned();
        }
        outcome
    }

    /// The places of the request's keys, if a script may make it.
    fn admit(&self, request: &Request<'_>) -> Result<Vec<usize>, Refusal> {
        let command = request.check(self.session).map_err(|refusal| match refusal {
            Refusal::Arity(_) => {
                Refusal::other("Wrong number of args calling Redis command from script")
            }
            Refusal::Unknown(_) => Refusal::other("Unknown Redis command called from script"),
            other => other,
        })?;
        if (command.keys().is_none() && !request.has(PURE)) || request.has(NOT_IN_SCRIPTS) {
            return Err(Refusal::other("This Redis command is not allowed from script"));
        } else if request.writes && !self.may_write {
            return Err(Refusal::other("Write commands are not allowed from read-only scripts."));
        } else if command.keys() == Some(Keys::Streams) {
            check_read_in_script(request.arguments)?;
        }
        let (selected, mut places) = (self.session.database(), Vec::new());
        request.for_each_key(selected, |database, key| {
            let undeclared = || {
                Refusal::other(format_args!(
                    "Script attempted to access a key that it did not declare: '{}'",
                    excerpt(key, 128)
                ))
            };
            places.push(
                self.places
                    .get(key)
                    .copied()
                    .filter(|_| database == selected)
                    .ok_or_else(undeclared),
            );
        });
        places.into_iter().collect()
    }
}

impl Allocator for BoundedReply<'_> {
    fn grow(&self, output: &mut Vec<u8>, more: usize, is_short: bool) -> bool {
        let least = output.len() + more;
        if is_short {
            output.reserve(more);
        } else if !self.bounds.allows(least) {
            return false;
        } else if !self.memory.try_grow(output, least, 2 * output.capacity()) {
            drop(self.session.out_of_memory());
            return false;
        }
        true
    }
}

/// What an entry holds in memory: its value or its root, and the pages that have changed.
fn held_bytes(entry: &mut Entry<'_>) -> usize {
    if let Change::Paged(paged) = entry.change_mut() { paged.size().1 } else { entry.len() }
}

impl Commands for Calls<'_, '_> {
    fn call(&mut self, arguments: Arguments<'_>, bounds: &Bounds, output: &mut Vec<u8>) {
        if let Err(refusal) = self.run(&Request::new(self.table, arguments), bounds, output) {
            self.is_void |= refusal.is_void();
            output.clear();
            Reply::new(output, bounds.protocol()).error(refusal);
        }
    }

    fn release_reply(&mut self) {
        self.reply_memory.resize(0);
    }

    fn added_bytes(&self) -> Option<usize> {
        (!self.session.lacks_memory() && !self.is_void).then_some(self.growth)
    }
}
