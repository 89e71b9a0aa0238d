//! Listing the keys that match a pattern, in steps.

use locokv_store::{MAX_KEY_BYTES, ValueType};
use locokv_types::type_name;
use tokio::task::yield_now;

use crate::arguments::parse_cursor;
use crate::dispatch::{Call, Outcome, Scope};
use crate::glob;
use crate::handlers::collections::ScanOptions;
use crate::memory::{MAX_LOAD_BYTES, Reservation};
use crate::refusal::Refusal;
use crate::session::Session;

const MAX_SCAN_KEYS: usize = 16 << 10;
/// The most keys of one step, so that each ends well within the timeout.
const MAX_STEP_KEYS: usize = 1 << 10;
/// Other clients get a turn after about so many comparisons of bytes.
const TURN_WORK: usize = 1 << 16;

pub(super) struct Listing<'a> {
    pub keys: Vec<Vec<u8>>,
    /// Where to go on, or zero at the end.
    pub cursor: u64,
    /// About how many more keys it is to look at.
    count: usize,
    pattern: &'a [u8],
    only: Option<ValueType>,
    memory: Reservation,
}

impl<'a> Listing<'a> {
    pub fn of_all(call: &Call<'_, 'a>) -> Result<Self, Refusal> {
        Ok(Self::new(call.session, 0, usize::MAX, glob::checked(call.arguments.get(1))?))
    }

    pub fn of_scan(call: &Call<'_, 'a>) -> Result<Self, Refusal> {
        let cursor = parse_cursor(&call.arguments[1])?;
        let ScanOptions { pattern, count, type_name: name } =
            ScanOptions::parse(call.arguments, 2)?;
        let named = |name: &[u8]| {
            ValueType::ALL
                .into_iter()
                .find(|&each| name.eq_ignore_ascii_case(type_name(each).as_bytes()))
        };
        Ok(match name.map(named) {
            Some(None) => Self::new(call.session, 0, 0, pattern),
            only => Self {
                only: only.flatten(),
                ..Self::new(call.session, cursor, (count as usize).min(MAX_SCAN_KEYS), pattern)
            },
        })
    }

    pub async fn run(mut self, session: &Session) -> Result<Self, Refusal> {
        while let Some((count, fetched)) = self.next_step(session)? {
            let (database, cursor, only) = (session.database(), self.cursor, self.only);
            let scanning = session
                .epoch()
                .run(async |worker| worker.scan(database, cursor, count, only).await);
            let ((next, keys), mut work) = (scanning.await?, 0);
            drop(fetched);
            for key in keys {
                work += (key.len() + 1) * self.pattern.len();
                self.offer(key, session)?;
                if work > TURN_WORK {
                    work = 0;
                    yield_now().await;
                }
            }
            self.end_step(next, count);
            yield_now().await;
        }
        Ok(self)
    }

    pub fn run_inside(mut self, session: &Session, scope: &mut dyn Scope) -> Result<Self, Refusal> {
        while let Some((count, fetched)) = self.next_step(session)? {
            let (next, keys) = scope.scan(self.cursor, count, self.only)?;
            drop(fetched);
            keys.into_iter().try_for_each(|key| self.offer(key, session))?;
            self.end_step(next, count);
        }
        Ok(self)
    }

    fn new(session: &Session, cursor: u64, count: usize, pattern: &'a [u8]) -> Self {
        let memory = session.budget().reservation();
        Self { keys: Vec::new(), cursor, count, pattern, only: None, memory }
    }

    /// How many keys to look at next, with the memory for them. A key's length is not known until it has been
    /// fetched, so steps shrink as memory does.
    fn next_step(&self, session: &Session) -> Result<Option<(usize, Reservation)>, Refusal> {
        let affordable =
            (session.budget().available() / 16 / MAX_KEY_BYTES).clamp(1, MAX_STEP_KEYS);
        let count = self.count.min(affordable);
        (count > 0).then(|| Ok((count, session.reserve(count * MAX_KEY_BYTES)?))).transpose()
    }

    fn offer(&mut self, key: Vec<u8>, session: &Session) -> Outcome {
        if !glob::matches(self.pattern, &key) {
            return Ok(());
        }
        let bytes = key.len() + 2 * size_of_val(&key);
        if self.memory.bytes() + bytes > MAX_LOAD_BYTES {
            return Err(Refusal::other("the keys come to more than 1 GiB. Use SCAN"));
        } else if !self.memory.try_add(bytes) {
            return Err(session.out_of_memory());
        }
        self.keys.push(key);
        Ok(())
    }

    fn end_step(&mut self, next: u64, count: usize) {
        (self.cursor, self.count) = (next, if next == 0 { 0 } else { self.count - count });
    }
}
