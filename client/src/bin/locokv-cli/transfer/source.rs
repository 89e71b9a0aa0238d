//! Reading the string keys of a running server: LocoKV, Redis, or one primary of a Redis Cluster.

use locokv_client::{Client, Command, Error, Reply};

use super::progress::Progress;
use super::record::{BATCH_BYTES, Record};
use crate::commands::Scan;
use crate::exit::Fatal;
use crate::status::Info;
use crate::target::Target;
use crate::url::join;

const GONE: &str = "deleted or expired meanwhile";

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
    /// Finds the databases that have keys, and tells `tally` how many.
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
            let mut scan = Scan::new(self.pattern);
            while let Some(keys) = scan.next(client).await? {
                for batch in self.strings_in_batches(client, keys).await? {
                    take(self.read(client, batch).await?).await?;
                }
            }
        }
        Ok(())
    }

    async fn strings_in_batches(
        &self,
        client: &mut Client,
        keys: Vec<Vec<u8>>,
    ) -> Result<Vec<Vec<Vec<u8>>>, Error> {
        let questions: Vec<_> = keys
            .iter()
            .flat_map(|key| ["TYPE", "STRLEN"].map(|name| Command::new(name).arg(key)))
            .collect();
        let (answers, mut batches, mut bytes) =
            (client.pipeline(&questions).await?, Vec::new(), BATCH_BYTES);
        for (key, [kind, len]) in keys.into_iter().zip(answers.as_chunks().0) {
            match &*kind.clone().parse::<String>()? {
                "none" => self.progress.count_skipped(GONE),
                "string" => {
                    if bytes >= BATCH_BYTES {
                        batches.push(Vec::new());
                        bytes = 0;
                    }
                    bytes += len.clone().parse::<u64>().unwrap_or(0) as usize;
                    batches.last_mut().expect("one has begun").push(key);
                }
                other => self
                    .progress
                    .count_skipped(&format!("of type {other}, and LocoKV has only strings")),
            }
        }
        Ok(batches)
    }

    /// A transaction for each key, so that its value and its expiry belong together.
    async fn read(&self, client: &mut Client, keys: Vec<Vec<u8>>) -> Result<Vec<Record>, Error> {
        let (seconds, micros): (u64, u64) = client.query(&Command::new("TIME")).await?;
        let (expiry, since_ms) = if self.has_pexpiretime {
            ("PEXPIRETIME", 0)
        } else {
            ("PTTL", seconds * 1000 + micros / 1000)
        };
        let transaction = |key| {
            [
                Command::new("MULTI"),
                Command::new("GET").arg(key),
                Command::new(expiry).arg(key),
                Command::new("EXEC"),
            ]
        };
        let replies =
            client.pipeline(&keys.iter().flat_map(transaction).collect::<Vec<_>>()).await?;
        let mut records = Vec::with_capacity(keys.len());
        for (key, outcome) in keys.into_iter().zip(replies.into_iter().skip(3).step_by(4)) {
            match outcome.parse::<(Option<Vec<u8>>, i64)>() {
                Ok((Some(value), time_ms)) => {
                    let expires_at_ms =
                        u64::try_from(time_ms).ok().map(|time_ms| since_ms + time_ms);
                    records.push(Record { database: client.database(), key, value, expires_at_ms });
                }
                Ok((None, _)) => self.progress.count_skipped(GONE),
                Err(Error::Refused(refusal)) if refusal.starts_with("WRONGTYPE ") => {
                    self.progress.count_skipped(GONE)
                }
                Err(error) => return Err(error),
            }
        }
        Ok(records)
    }
}

pub fn select(database: u32) -> Command {
    Command::new("SELECT").arg(database.to_string())
}
