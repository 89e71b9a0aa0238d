//! What a transaction's function may ask for.

use std::pin::Pin;

use smallvec::SmallVec;

use crate::layout::{Database, ValueType};
use crate::operation::Entry;
use crate::read::PageUnavailable;

pub type Name<'a> = (Database, &'a [u8]);

/// Places among a transaction's entries.
pub type Places = SmallVec<[usize; 4]>;

/// One run of a transaction's function. Once a method has failed, the run is void: the function should return
/// soon, and all that it has done is dropped.
pub trait Transaction<'value> {
    /// Those of all keys so far. An entry keeps its place.
    fn entries(&mut self) -> &mut [Entry<'value>];

    /// The places of the declared keys, in the order in which they were given.
    fn declared(&self) -> &[usize];

    /// The [hash](crate::Key::hash) of the key at a place.
    fn hash(&self, place: usize) -> u64;

    /// The places of any keys. Those that are new to the run are locked and read.
    fn reach(&mut self, names: &[Name<'_>]) -> Result<Places, PageUnavailable>;

    /// As [`Worker::scan`](crate::Worker::scan), with the changes so far.
    fn scan(
        &mut self,
        database: Database,
        cursor: u64,
        count: usize,
        only: Option<ValueType>,
    ) -> Result<(u64, Vec<Vec<u8>>), PageUnavailable>;

    fn count_keys(&mut self, database: Database) -> Result<u64, PageUnavailable>;

    /// Deletes the keys of one database, or of all.
    fn flush(&mut self, database: Option<Database>) -> Result<(), PageUnavailable>;

    /// Suspends the function until `future` is ready. That must not need any lock, or the next epoch.
    fn wait(&mut self, future: Pin<&mut dyn Future<Output = ()>>) -> Result<(), PageUnavailable>;

    /// Whether all other writes are paused, so that the run will not be interrupted.
    fn is_alone(&self) -> bool;

    fn savepoint(&self) -> Savepoint;

    /// Undoes the flushes since `savepoint`, and the changes to the keys that have been reached since. The caller
    /// puts the other entries back itself.
    fn roll_back(&mut self, savepoint: Savepoint);
}

#[derive(Clone, Copy, Default)]
pub struct Savepoint {
    pub(super) entries: usize,
    /// A bit for each database.
    pub(super) flushed: u16,
}
