//! Reading the keys of a running server: LocoKV, Redis, or one primary of a Redis Cluster.
//!
//! This file scans the databases. A `survey` finds each key's type and size, and `key` reads it: a
//! small one at once, and a large `collection` or `stream` in steps of a `pace`.

mod collection;
mod key;
mod pace;
mod replies;
mod stream;
mod survey;

use locokv_client::{Client, Command, Error, Reply};

use super::bytes::Bytes;
use super::progress::{GONE, Progress};
use super::record::{BATCH_BYTES, Record};
use super::unfinished;
use crate::commands::Scan;
use crate::exit::Fatal;
use crate::status::Info;
use crate::target::Target;
use crate::url::join;
use key::{Cutter, Reading};
use survey::Surveyed;

pub struct Source<'a> {
    databases: Vec<u32>,
    pattern: Option<&'a str>,
    /// Redis before 7.0 tells only how long a key has left.
    has_pexpiretime: bool,
    progress: &'a Progress,
}

/// A client of `origin`, or if that is a node of a Redis Cluster, one of each primary.
pub async fn primaries(origin: &Target) -> Result<Vec<Client>, Fatal> {
    let mut first = origin.connect().await?;
    if Info::fetch(&mut first).await?.number("cluster_enabled") == 0 {
        return Ok(vec![first]);
    }
    let (mut clients, ranges): (Vec<Client>, Vec<Vec<Reply>>) =
        (Vec::new(), first.query(&Command::from_iter(["CLUSTER", "SLOTS"])).await?);
    for range in ranges {
        let Some(Reply::Array(primary)) = range.get(2) else {
            return Err("cannot read the answer to CLUSTER SLOTS".into());
        };
        let (host, port): (Option<String>, u64) =
            Reply::Array(primary.iter().take(2).cloned().collect()).parse()?;
        let asked = first.address().rsplit_once(':').map_or("", |(host, _)| host);
        let address = join(
            host.as_deref().filter(|host| !host.is_empty()).unwrap_or(asked),
            port.try_into()?,
        );
        if clients.iter().all(|client| client.address() != address) {
            let mut target = origin.clone();
            target.addresses = vec![address];
            clients.push(target.connect().await?);
        }
    }
    Ok(clients)
}

impl<'a> Source<'a> {
    /// Finds the databases that have keys, and tells `progress` how many.
    pub async fn inspect(
        client: &mut Client,
        only: Option<u32>,
        pattern: Option<&'a str>,
        progress: &'a Progress,
    ) -> Result<Self, Error> {
        // A node that is cut off may not know all databases. It refuses DBSIZE, and both then go elsewhere.
        let replies = client.pipeline(&["DBSIZE", "INFO"].map(Command::new)).await?;
        let (_, text): (u64, Vec<u8>) = Reply::Array(replies).parse()?;
        let info = Info::parse(&text);
        let mut databases = info.numbered("db");
        databases.retain(|&database, _| only.is_none_or(|only| only == database));
        databases.values().for_each(|database| progress.expect(database.number("keys")));
        let major = info
            .0
            .get("redis_version")
            .and_then(|version| version.split('.').next()?.parse::<u32>().ok());
        Ok(Self {
            databases: databases.into_keys().collect(),
            pattern,
            has_pexpiretime: major >= Some(7),
            progress,
        })
    }

    pub async fn for_each_batch(
        &self,
        client: &mut Client,
        mut take: impl AsyncFnMut(Vec<Record>) -> Result<(), Fatal>,
    ) -> Result<(), Fatal> {
        for &database in &self.databases {
            if client.database() != database {
                client.query::<()>(&select(database)).await?;
            }
            let half_written = unfinished::list(client).await?;
            let mut scan = Scan::new(self.pattern);
            while let Some(keys) = scan.next(client).await? {
                let mut keys: Vec<_> = keys.into_iter().map(Bytes).collect();
                keys.retain(|key| key.0 != unfinished::KEY.as_bytes());
                for _ in keys.extract_if(.., |key| half_written.contains(key)) {
                    self.progress.count_refused("half written by an import");
                }
                for batch in survey::in_batches(client, keys, self.progress).await? {
                    self.read(client, batch, &mut take).await?;
                }
            }
        }
        Ok(())
    }

    async fn read(
        &self,
        client: &mut Client,
        keys: Vec<Surveyed>,
        take: &mut impl AsyncFnMut(Vec<Record>) -> Result<(), Fatal>,
    ) -> Result<(), Fatal> {
        let (mut records, mut walks) = (Vec::new(), Vec::new());
        for (mut cutter, reading) in self.begin(client, keys).await? {
            match reading {
                Reading::Whole(value) => records.extend(cutter.cut(value, true)),
                Reading::InSteps(walk) => walks.push((cutter, walk)),
            }
        }
        let mut bytes = value_bytes(&records);
        for (mut cutter, mut walk) in walks {
            let mut is_last = false;
            while !is_last {
                if bytes >= BATCH_BYTES {
                    take(std::mem::take(&mut records)).await?;
                    bytes = 0;
                }
                let value;
                (value, is_last) = walk.step(client).await?;
                let ready = cutter.cut(value, is_last);
                if is_last && ready.is_empty() {
                    self.progress.count_skipped(GONE);
                }
                bytes += value_bytes(&ready);
                records.extend(ready);
            }
        }
        take(records).await
    }

    /// A transaction for each key, so that its value and its expiry belong together.
    async fn begin(
        &self,
        client: &mut Client,
        keys: Vec<Surveyed>,
    ) -> Result<Vec<(Cutter, Reading)>, Error> {
        let now_ms = replies::time_ms(client.call(&Command::new("TIME")).await?)?;
        let (expiry, since_ms) =
            if self.has_pexpiretime { ("PEXPIRETIME", 0) } else { ("PTTL", now_ms) };
        let (mut commands, mut counts) = (Vec::new(), Vec::new());
        for surveyed in &keys {
            let mut reads = key::opening_reads(surveyed);
            reads.push(Command::new(expiry).arg(&surveyed.key));
            let transaction = replies::at_one_moment(&surveyed.key, reads);
            counts.push(transaction.len());
            commands.extend(transaction);
        }
        let (mut answers, mut begun) = (client.pipeline(&commands).await?.into_iter(), Vec::new());
        for (surveyed, count) in keys.into_iter().zip(counts) {
            let own = answers.by_ref().take(count).collect();
            let Some(mut replies) = replies::if_still(surveyed.kind, own)? else {
                self.progress.count_skipped(GONE);
                continue;
            };
            let time_ms: i64 = replies.pop().unwrap_or(Reply::Nil).parse()?;
            let expires_at_ms = u64::try_from(time_ms).ok().map(|time_ms| since_ms + time_ms);
            let cutter = Cutter::new(client.database(), surveyed.key.clone(), expires_at_ms);
            begun.push((cutter, Reading::begin(surveyed, replies)?));
        }
        Ok(begun)
    }
}

pub fn select(database: u32) -> Command {
    Command::new("SELECT").arg(database.to_string())
}

fn value_bytes(records: &[Record]) -> usize {
    records.iter().map(|record| record.value.size().bytes).sum()
}
