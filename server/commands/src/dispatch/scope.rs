//! One run of a transaction, as the commands in it see it.

use std::pin::Pin;
use std::time::Instant;

use hashbrown::HashMap;
use locokv_resp::Reply;
use locokv_store::{
    Change, Database, Entries, Entry, Name, PageUnavailable, Places, Savepoint, Topic, Transaction,
    ValueType, Worker,
};
use smallvec::SmallVec;

use super::call::{Call, Outcome, Scope};
use super::effects::{Effects, Touched};
use super::lookup::Table;
use super::monitor;
use super::request::Request;
use crate::memory::Reservation;
use crate::session::{Outgoing, Session};

/// How many keys a script has room to change from the start.
const LIKELY_CHANGES: usize = 7;

type Names<'a> = SmallVec<[Name<'a>; 4]>;

pub(super) struct Run<'r, 'v> {
    pub transaction: &'r mut dyn Transaction<'v>,
    session: &'r Session,
    table: &'r Table,
    worker: &'r Worker,
    effects: &'r mut Effects,
    /// On the clock of [`LastUse`](crate::stats::LastUse).
    started: u32,
    /// The places of the entries that may have changed since this was last emptied.
    pub changed: Vec<usize>,
    notifies: bool,
    /// While a script runs.
    undo: Option<Undo<'v>>,
}

/// What it takes to undo a script.
struct Undo<'v> {
    savepoint: Savepoint,
    message_count: usize,
    /// For each entry that the script may have changed: how it found it, and how much it held then.
    originals: HashMap<usize, (Change<'v>, usize)>,
    /// How much longer those have become.
    growth: usize,
    /// For the copies of their values.
    copies: Reservation,
}

impl<'r, 'v> Run<'r, 'v> {
    pub fn new(
        transaction: &'r mut dyn Transaction<'v>,
        session: &'r Session,
        table: &'r Table,
        worker: &'r Worker,
        effects: &'r mut Effects,
    ) -> Self {
        let notifies = session.live().events().concerns_commands()
            && !worker.listeners_of(Topic::KEYSPACE).is_empty();
        let (started, changed) = (session.last_use().seconds(Instant::now()), Vec::new());
        Self {
            transaction,
            session,
            table,
            worker,
            effects,
            started,
            changed,
            notifies,
            undo: None,
        }
    }

    /// Runs one of the transaction's own requests, whose keys have these places. Its values are not copied.
    pub fn run_declared(
        &mut self,
        request: &Request<'v>,
        places: &[usize],
        reply: Reply<'_>,
    ) -> Outcome {
        let session = self.session;
        self.note_use(request, places);
        if let Some(inside) = request.inside() {
            return inside(request.call(session, Entries::none(), reply), self);
        }
        let names = if self.notifies { self.names_of(request) } else { Names::new() };
        self.changed.extend(places.iter().filter(|_| request.writes));
        self.observe(&names, places, !request.writes, |entries| {
            let keys = if request.writes { &[] } else { places };
            let hits = keys.iter().filter(|&&place| entries[place].exists()).count();
            session.counts().record_lookups(hits, keys.len() - hits);
            request.run(session, Entries { distinct: entries, places }, reply)
        })
    }

    pub fn show_to_monitors(&mut self, request: &Request<'_>, source: &str) -> Outcome {
        let line = self.worker.is_monitored().then(|| monitor::line(self.session, request, source));
        line.flatten().map_or(Ok(()), |line| self.send(line))
    }

    #[inline]
    fn names_of<'a>(&self, request: &Request<'a>) -> Names<'a> {
        let mut names = Names::new();
        request.for_each_key(self.session.database(), |database, key| names.push((database, key)));
        names
    }

    #[inline]
    fn note_use(&self, request: &Request<'_>, places: &[usize]) {
        for &place in places.iter().filter(|_| request.touches) {
            self.session.last_use().note(self.transaction.hash(place), self.started);
        }
    }

    /// Runs a command on all entries, and keeps the events that it has for those at `places`.
    fn observe(
        &mut self,
        names: &[Name<'_>],
        places: &[usize],
        is_read: bool,
        command: impl FnOnce(&mut [Entry<'v>]) -> Outcome,
    ) -> Outcome {
        let entries = self.transaction.entries();
        if !self.notifies {
            return command(entries);
        }
        let existed: Vec<_> = places.iter().map(|&place| entries[place].exists()).collect();
        let (outcome, emitted) = self.session.emitter().collect(|| command(entries));
        outcome?;
        let touched = |((&name, &place), existed): ((_, &usize), _)| Touched {
            name,
            existed,
            exists: entries[place].exists(),
        };
        let mut keys: Vec<_> = names.iter().zip(places).zip(existed).map(touched).collect();
        self.effects.add_events(self.session, &emitted, &mut keys, is_read)
    }

    /// Runs a command whose arguments do not live as long as the entries, which are moved out for it.
    fn run_on<'a>(
        &mut self,
        names: &[Name<'_>],
        places: &[usize],
        writes: bool,
        command: impl FnOnce(Entries<'_, 'a>) -> Outcome,
    ) -> Outcome
    where
        'v: 'a,
    {
        let mut several;
        let distinct = if places.len() > 1 {
            several = Places::from_slice(places);
            several.sort_unstable();
            several.dedup();
            &several
        } else {
            places
        };
        if writes {
            self.prepare_change(distinct)?;
        }
        let outcome = self.observe(names, places, !writes, |entries| {
            if let &[place] = places {
                let mut moved: Entry<'a> = std::mem::take(&mut entries[place]);
                let outcome = command(Entries::one(&mut moved));
                entries[place] = moved.into_owned();
                return outcome;
            }
            let mut moved: SmallVec<[Entry<'a>; 2]> = SmallVec::with_capacity(distinct.len());
            distinct.iter().for_each(|&place| moved.push(std::mem::take(&mut entries[place])));
            let places: Places = places
                .iter()
                .map(|place| distinct.partition_point(|other| other < place))
                .collect();
            let outcome = command(Entries { distinct: &mut moved, places: &places });
            distinct
                .iter()
                .zip(moved)
                .for_each(|(&place, entry)| entries[place] = entry.into_owned());
            outcome
        });
        if writes {
            self.note_change(distinct);
        }
        outcome
    }

    /// Lets the script that is running be undone, whatever becomes of these distinct entries.
    fn prepare_change(&mut self, places: &[usize]) -> Outcome {
        let (Some(undo), entries) = (&mut self.undo, self.transaction.entries()) else {
            self.changed.extend(places);
            return Ok(());
        };
        let untouched = places.iter().filter(|place| !undo.originals.contains_key(*place));
        if !undo.copies.try_add(untouched.map(|&place| entries[place].len()).sum()) {
            return Err(self.session.out_of_memory());
        }
        for &place in places {
            let entry = &mut entries[place];
            let original = || {
                self.changed.push(place);
                (entry.change_mut().clone(), held_bytes(entry))
            };
            let (_, bytes) = undo.originals.entry(place).or_insert_with(original);
            undo.growth -= held_bytes(entry).saturating_sub(*bytes);
        }
        Ok(())
    }

    fn note_change(&mut self, places: &[usize]) {
        let (Some(undo), entries) = (&mut self.undo, self.transaction.entries()) else { return };
        for place in places {
            undo.growth += held_bytes(&mut entries[*place]).saturating_sub(undo.originals[place].1);
        }
    }
}

impl Scope for Run<'_, '_> {
    fn call(&mut self, Call { arguments, reply, .. }: Call<'_, '_>) -> Outcome {
        let (session, request) = (self.session, Request::new(self.table, arguments));
        self.show_to_monitors(&request, "lua")?;
        if let Some(inside) = request.inside() {
            return inside(request.call(session, Entries::none(), reply), self);
        }
        let names = self.names_of(&request);
        let places = self.transaction.reach(&names)?;
        self.note_use(&request, &places);
        self.run_on(&names, &places, request.writes, |entries| request.run(session, entries, reply))
    }

    fn read(
        &mut self,
        names: &[Name<'_>],
        read: &mut dyn FnMut(&Entries<'_, '_>) -> Outcome,
    ) -> Outcome {
        let places = self.transaction.reach(names)?;
        read(&Entries { distinct: self.transaction.entries(), places: &places })
    }

    fn write(
        &mut self,
        name: Name<'_>,
        write: &mut dyn FnMut(&mut Entry<'_>) -> Outcome,
    ) -> Outcome {
        let places = self.transaction.reach(&[name])?;
        self.run_on(&[name], &places, true, |mut entries| write(&mut entries[0]))
    }

    fn scan(
        &mut self,
        cursor: u64,
        count: usize,
        only: Option<ValueType>,
    ) -> Result<(u64, Vec<Vec<u8>>), PageUnavailable> {
        self.transaction.scan(self.session.database(), cursor, count, only)
    }

    fn count_keys(&mut self) -> Result<u64, PageUnavailable> {
        self.transaction.count_keys(self.session.database())
    }

    fn flush(&mut self, database: Option<Database>) -> Outcome {
        let places: Vec<_> = (0..self.transaction.entries().len()).collect();
        self.prepare_change(&places)?;
        let flushed = self.transaction.flush(database);
        self.note_change(&places);
        Ok(flushed?)
    }

    fn worker(&self) -> &Worker {
        self.worker
    }

    fn wait(&mut self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), PageUnavailable> {
        self.transaction.wait(future)
    }

    fn send(&mut self, message: Outgoing) -> Outcome {
        self.effects.add(self.session, message)
    }

    fn begin_script(&mut self) {
        self.undo = Some(Undo {
            savepoint: self.transaction.savepoint(),
            message_count: self.effects.messages.len(),
            originals: HashMap::with_capacity(LIKELY_CHANGES),
            growth: 0,
            copies: self.session.budget().reservation(),
        });
    }

    fn script_growth(&self) -> Option<usize> {
        self.undo.as_ref().map(|undo| undo.growth)
    }

    fn end_script(&mut self, is_undone: bool) {
        let Some(undo) = self.undo.take().filter(|_| is_undone) else { return };
        for (place, (change, _)) in undo.originals {
            *self.transaction.entries()[place].change_mut() = change;
        }
        self.transaction.roll_back(undo.savepoint);
        self.effects.truncate(undo.message_count);
    }
}

/// What an entry holds in memory: its value or its root, and the pages that have changed.
fn held_bytes(entry: &mut Entry<'_>) -> usize {
    if let Change::Paged(paged) = entry.change_mut() { paged.size().1 } else { entry.len() }
}
