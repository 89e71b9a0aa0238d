//! The commands that a script runs, on the entries of its declared keys.

use hashbrown::HashMap;
use mlua::{Lua, MultiValue, Value};

use super::convert;
use super::engine::Bounds;
use crate::commands::{NOT_IN_SCRIPTS, PURE, Refusal, Request, excerpt};
use crate::server::{Reservation, Session};
use locokv_resp::{OwnedArguments, Reply};
use locokv_store::{Change, Entries, Entry, Load};

pub(super) struct Calls<'c, 'a> {
    session: &'c Session,
    bounds: &'c Bounds,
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
}

impl<'c, 'a> Calls<'c, 'a> {
    pub fn new(
        session: &'c Session,
        bounds: &'c Bounds,
        keys: impl Iterator<Item = &'a [u8]>,
        entries: Entries<'c, 'a>,
        may_write: bool,
    ) -> Self {
        let places = keys.zip(entries.places.iter().copied()).collect();
        Self {
            session,
            bounds,
            entries: entries.distinct,
            places,
            may_write,
            originals: HashMap::new(),
            growth: 0,
            copies: session.budget().reservation(),
        }
    }

    /// Gives the command's reply, in which an error is a table with the field `err`.
    pub fn dispatch(&mut self, lua: &Lua, values: MultiValue) -> mlua::Result<Value> {
        let (mut arguments, mut output) = (OwnedArguments::default(), Vec::new());
        let mut outcome = Ok(());
        for value in &values {
            match value {
                Value::String(text) => arguments.push(&text.as_bytes()),
                Value::Integer(number) => {
                    arguments.push(convert::format_number(*number as f64, 17).as_bytes())
                }
                Value::Number(number) => {
                    arguments.push(convert::format_number(*number, 17).as_bytes())
                }
                _ => {
                    outcome = Err(Refusal::other(
                        "Lua redis lib command arguments must be strings or integers",
                    ))
                }
            }
            self.bounds.check_with(arguments.bytes())?;
        }
        if values.is_empty() {
            outcome =
                Err(Refusal::other("Please specify at least one argument for this redis lib call"));
        }
        let reply_memory = self.session.budget().reservation();
        if let Err(refusal) = outcome
            .and_then(|()| self.run(&Request::new(arguments.borrow()), &mut output, &reply_memory))
        {
            output.clear();
            Reply::new(&mut output, self.bounds.protocol.get()).error(refusal);
        }
        self.bounds.check_with(if self.session.lacks_memory.get() {
            usize::MAX
        } else {
            self.growth
        })?;
        convert::from_reply(lua, &mut output.as_slice())
    }

    pub fn undo(self) {
        self.originals
            .into_iter()
            .for_each(|(place, (change, _))| *self.entries[place].change_mut() = change);
    }

    fn run(
        &mut self,
        request: &Request<'_>,
        output: &mut Vec<u8>,
        reply_memory: &Reservation,
    ) -> Result<(), Refusal> {
        let places = self.admit(request)?;
        let values = places.iter().map(|&place| self.entries[place].len()).sum();
        if request.load == Load::Value && !reply_memory.try_resize(values) {
            return Err(self.session.out_of_memory());
        }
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
                .or_insert_with(|| (entry.change_mut().clone(), entry.len()));
            self.growth -= entry.len().saturating_sub(*len);
        }
        // The arguments do not live as long as the entries, so the command gets those on loan.
        let mut lent: Vec<Entry<'_>> =
            distinct.iter().map(|&place| std::mem::take(&mut self.entries[place])).collect();
        let places: Vec<_> =
            places.iter().map(|place| distinct.partition_point(|other| other < place)).collect();
        let reply = Reply::new(output, self.bounds.protocol.get());
        let outcome =
            request.run(self.session, Entries { distinct: &mut lent, places: &places }, reply);
        for (&place, entry) in distinct.iter().zip(lent) {
            if request.writes {
                self.growth += entry.len().saturating_sub(self.originals[&place].1);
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
        let places = places.into_iter().collect::<Result<Vec<_>, _>>()?;
        // A reply is built before Lua's own bound could refuse it.
        let is_bounded = places.len() < 2
            || self
                .bounds
                .check_with(places.iter().map(|&place| self.entries[place].len()).sum())
                .is_ok();
        if is_bounded { Ok(places) } else { Err(Refusal::TooMuchAtOnce) }
    }
}
