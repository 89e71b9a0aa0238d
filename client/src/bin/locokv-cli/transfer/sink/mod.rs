//! Where imported keys go.
//!
//! This file decides what becomes of each record. It is written as a `small` key or as a piece of a
//! `large` one, by a `transaction` of the commands that `restore` gives.

mod large;
mod restore;
mod small;
mod transaction;

use std::collections::{BTreeMap, BTreeSet};
use std::time::SystemTime;

use locokv_client::{Client, Command, Error, Reply};

use super::bytes::Bytes;
use super::progress::{EXISTS, GONE, Progress};
use super::record::Record;
use super::source::select;
use super::unfinished;
use super::value::Value;
use large::LargeKey;

const TOO_LONG: &str = "longer than limits.value";

pub struct Sink<'a> {
    client: &'a mut Client,
    /// Takes the keys of all databases.
    database: Option<u32>,
    replaces: bool,
    /// A longer argument would cost the connection, and so the rest of its batch.
    max_argument_bytes: usize,
    progress: &'a Progress,
    /// What other imports had left half written, for each database that this one has come to.
    unfinished: BTreeMap<u32, BTreeSet<Bytes>>,
    /// `None` between large keys, and while the rest of one is passed over.
    large: Option<LargeKey>,
}

impl<'a> Sink<'a> {
    pub async fn new(
        client: &'a mut Client,
        database: Option<u32>,
        replaces: bool,
        progress: &'a Progress,
    ) -> Self {
        let limit: Result<(String, u64), _> =
            client.query(&Command::from_iter(["CONFIG", "GET", "proto-max-bulk-len"])).await;
        let max_argument_bytes = limit.map_or(usize::MAX, |(_, bytes)| bytes as usize);
        let unfinished = BTreeMap::new();
        Self { client, database, replaces, max_argument_bytes, progress, unfinished, large: None }
    }

    pub async fn write(&mut self, records: Vec<Record>) -> Result<(), Error> {
        for alike in records.chunk_by(|one, other| one.database == other.database) {
            let database = self.database.unwrap_or(alike[0].database);
            // By itself, or the keys would land in the database before it if it were refused.
            if self.large.is_none()
                && let Reply::Error(refusal) = self.client.call(&select(database)).await?
            {
                alike.iter().filter(|record| record.is_first()).for_each(|_| {
                    self.progress.count_refused(&format!("database {database}: {refusal}"))
                });
                continue;
            }
            self.discard_unfinished(database, alike).await?;
            let mut small = Vec::new();
            for record in alike {
                if !record.is_first() {
                    self.continue_large(record).await?;
                } else if record.is_last {
                    small.extend(self.admits(record).then_some(record));
                } else if self.admits(record) {
                    self.write_small(&std::mem::take(&mut small)).await?;
                    self.begin_large(record).await?;
                }
            }
            self.write_small(&small).await?;
        }
        Ok(())
    }

    /// Deletes a key that the import has stopped within. Gives a warning for each key that stays half written.
    pub async fn close(mut self) -> Vec<String> {
        if let Some(LargeKey { key, .. }) = self.large.take() {
            if large::discard(self.client, &key).await.is_ok() {
                self.progress.count_refused("the import ended within the key, so it was deleted");
            } else {
                self.unfinished.entry(self.client.database()).or_default().insert(key);
            }
        }
        let mut warnings = Vec::new();
        for (database, keys) in self.unfinished {
            warnings.extend(keys.iter().map(|Bytes(key)| {
                let key = key.escape_ascii();
                format!("\"{key}\" in database {database} is half written. Import it again")
            }));
        }
        warnings
    }

    async fn discard_unfinished(&mut self, database: u32, records: &[Record]) -> Result<(), Error> {
        if !self.unfinished.contains_key(&database) {
            self.unfinished.insert(database, unfinished::list(self.client).await?);
        }
        let keys = self.unfinished.entry(database).or_default();
        for Record { key, .. } in records {
            if keys.contains(key) {
                large::discard(self.client, key).await?;
                keys.remove(key);
            }
        }
        Ok(())
    }

    /// Counts a key that it does not admit.
    fn admits(&self, record: &Record) -> bool {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        if record.expires_at_ms.is_some_and(|expires_at_ms| expires_at_ms <= now_ms) {
            self.progress.count_skipped("the key has expired");
            return false;
        } else if self.is_too_long(record) {
            self.progress.count_refused(TOO_LONG);
            return false;
        }
        true
    }

    fn is_too_long(&self, Record { key, value, .. }: &Record) -> bool {
        key.0.len().max(value.size().longest_bytes) > self.max_argument_bytes
    }

    async fn write_small(&mut self, records: &[&Record]) -> Result<(), Error> {
        small::write(self.client, records, self.replaces, self.progress).await
    }

    async fn begin_large(&mut self, record: &Record) -> Result<(), Error> {
        let outcome = match LargeKey::begin(self.client, record, self.replaces).await {
            Ok(Some((large, replies))) => self.large.insert(large).check(replies),
            Ok(None) => {
                self.progress.count_skipped(EXISTS);
                Ok(())
            }
            Err(error) => Err(error),
        };
        self.give_up_if_refused(outcome).await
    }

    async fn continue_large(&mut self, record: &Record) -> Result<(), Error> {
        let is_too_long = self.is_too_long(record);
        let Some(large) = &mut self.large else { return Ok(()) };
        if let Value::Gone = record.value {
            self.progress.count_skipped(GONE);
            return self.discard_large().await;
        }
        let outcome = if is_too_long {
            Err(Error::Refused(TOO_LONG.into()))
        } else {
            large.add(self.client, record).await
        };
        if outcome.is_ok() && record.is_last {
            self.large = None;
            self.progress.count_done(1);
        }
        self.give_up_if_refused(outcome).await
    }

    async fn give_up_if_refused(&mut self, outcome: Result<(), Error>) -> Result<(), Error> {
        let Err(Error::Refused(refusal)) = outcome else { return outcome };
        self.progress.count_refused(&refusal);
        self.discard_large().await
    }

    async fn discard_large(&mut self) -> Result<(), Error> {
        if let Some(large) = &self.large {
            large::discard(self.client, &large.key).await?;
        }
        self.large = None;
        Ok(())
    }
}
