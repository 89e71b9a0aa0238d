//! One run of a transaction, as the commands in it see it.

use std::pin::Pin;
use std::time::Instant;

use locokv_resp::Reply;
use locokv_store::{
    Database, Entries, Entry, Name, PageUnavailable, Places, Savepoint, Topic, Transaction,
    ValueType, Worker,
};
use smallvec::SmallVec;

use super::call::{Call, Outcome, Scope};
use super::effects::{Effects, Touched};
use super::lookup::Table;
use super::monitor;
use super::request::Request;
use super::undo::Undo;
use crate::session::{Outgoing, Session};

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
    /// While a script runs: where it began, and how many messages there were then.
    script: Option<(Savepoint, usize)>,
    undo: Undo<'v>,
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
            script: None,
            undo: Undo::new(session.budget().reservation()),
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
        if self.script.is_none() {
            self.changed.extend(places);
            return Ok(());
        }
        let entries = self.transaction.entries();
        match self.undo.prepare(entries, places, &mut self.changed) {
            true => Ok(()),
            false => Err(self.session.out_of_memory()),
        }
    }

    fn note_change(&mut self, places: &[usize]) {
        if self.script.is_some() {
            self.undo.note_change(self.transaction.entries(), places);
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
        self.script = Some((self.transaction.savepoint(), self.effects.messages.len()));
    }

    fn script_growth(&self) -> Option<usize> {
        self.script.as_ref().map(|_| self.undo.growth())
    }

    fn end_script(&mut self, is_undone: bool) {
        let Some((savepoint, message_count)) = self.script.take().filter(|_| is_undone) else {
            return self.undo.forget(|_, _| {});
        };
        let entries = self.transaction.entries();
        self.undo.forget(|place, original| *entries[place].change_mut() = original);
        self.transaction.roll_back(savepoint);
        self.effects.truncate(message_count);
    }
}
