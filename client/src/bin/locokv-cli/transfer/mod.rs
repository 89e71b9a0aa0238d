//! `export` and `import`: keys with their expiry, a batch at a time.
//!
//! This file has the two commands. They move each `record` between a `source` or a `file` and the
//! server, and count it in `progress`.

mod file;
mod progress;
mod record;
mod source;

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::time::SystemTime;

use locokv_client::{Client, Command, Error, Reply};

use crate::arguments::{Export, Import};
use crate::exit::{ExitStatus, Fatal};
use crate::target::Target;
use progress::Progress;
use record::Record;
use source::{Source, select};

/// Where imported keys go.
struct Sink<'a> {
    client: &'a mut Client,
    /// Takes the keys of all databases.
    database: Option<u32>,
    replaces: bool,
    /// A longer argument would cost the connection, and so the rest of its batch.
    max_argument_bytes: usize,
    progress: &'a Progress,
}

pub async fn export(
    client: &mut Client,
    database: Option<u32>,
    export: &Export,
) -> Result<ExitStatus, Fatal> {
    let progress = Progress::new("exported");
    let source = Source::inspect(client, database, export.pattern.as_deref(), &progress).await?;
    let file =
        export.file.as_ref().filter(|path| *path != "-").map(|path| {
            File::options().write(true).create_new(true).mode(0o600).open(path).map_err(|cause| {
                format!("cannot create {}: {cause}. Name a new file", path.display())
            })
        });
    let file = file.transpose()?;
    let output: Box<dyn Write> = match &file {
        Some(file) => Box::new(file),
        None => Box::new(io::stdout()),
    };
    let mut writer = file::Writer::start(BufWriter::new(output), progress.expected())?;
    let write = async |records: Vec<Record>| {
        progress.count_done(records.len());
        Ok(records.into_iter().try_for_each(|record| writer.add(record))?)
    };
    source.for_each_batch(client, write).await?;
    writer.finish()?;
    file.iter().try_for_each(File::sync_all)?;
    Ok(progress.report())
}

pub async fn import(
    client: &mut Client,
    target: &Target,
    database: Option<u32>,
    import: &Import,
) -> Result<ExitStatus, Fatal> {
    if database.is_none() && target.database > Some(0) {
        return Err("keys keep their databases. To put them all in one, give -n and leave it out of the URL".into());
    }
    let progress = Progress::new("imported");
    let limit: Result<(String, u64), _> =
        client.query(&Command::from_iter(["CONFIG", "GET", "proto-max-bulk-len"])).await;
    let max_argument_bytes = limit.map_or(usize::MAX, |(_, bytes)| bytes as usize);
    let mut sink = Sink {
        client,
        database,
        replaces: import.replace,
        max_argument_bytes,
        progress: &progress,
    };
    let outcome = match &import.from {
        Some(url) => {
            copy(
                &Target::of_url(url, target.timeout, import.from_cacert.as_deref())?,
                import,
                &mut sink,
            )
            .await
        }
        None => load(import, &mut sink).await,
    };
    let exit_status = progress.report();
    outcome.map(|()| exit_status)
}

async fn copy(origin: &Target, import: &Import, sink: &mut Sink<'_>) -> Result<(), Fatal> {
    let mut sources = Vec::new();
    let unreadable = |cause: Fatal| {
        let is_shut_out = cause.to_string().contains("NOAUTH");
        let advice = if is_shut_out { " Its password goes in its URL" } else { "" };
        format!("cannot read the source, {}: {cause}{advice}", origin.addresses[0])
    };
    for mut client in source::primaries(origin).await.map_err(unreadable)? {
        sources.push((
            Source::inspect(&mut client, origin.database, import.pattern.as_deref(), sink.progress)
                .await?,
            client,
        ));
    }
    for (source, mut client) in sources {
        source.for_each_batch(&mut client, async |records| sink.set(records).await).await?;
    }
    Ok(())
}

async fn load(import: &Import, sink: &mut Sink<'_>) -> Result<(), Fatal> {
    let input: Box<dyn BufRead> = match import.file.as_ref().filter(|path| *path != "-") {
        Some(path) => Box::new(BufReader::new(
            File::open(path).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?,
        )),
        None if io::stdin().is_terminal() => {
            return Err("name a file, or a server with --from".into());
        }
        None => Box::new(io::stdin().lock()),
    };
    let mut reader = file::Reader::start(input)?;
    sink.progress.expect(reader.expected);
    while let Some(records) = reader.next_batch()? {
        sink.set(records).await?;
    }
    Ok(())
}

impl Sink<'_> {
    async fn set(&mut self, records: Vec<Record>) -> Result<(), Fatal> {
        for alike in records.chunk_by(|one, other| one.database == other.database) {
            let database = self.database.unwrap_or(alike[0].database);
            // By itself, or the keys would land in the database before it if it were refused.
            if let Reply::Error(refusal) = self.client.call(&select(database)).await? {
                alike.iter().for_each(|_| {
                    self.progress.count_refused(&format!("database {database}: {refusal}"))
                });
                continue;
            }
            let sets: Vec<_> = alike.iter().filter_map(|record| self.command_for(record)).collect();
            for reply in self.client.pipeline(&sets).await? {
                match reply.parse() {
                    Ok(true) => self.progress.count_done(1),
                    Ok(false) => {
                        self.progress.count_skipped("the key exists; --replace overwrites it")
                    }
                    Err(Error::Refused(refusal)) => self.progress.count_refused(&refusal),
                    Err(error) => return Err(error.into()),
                }
            }
        }
        Ok(())
    }

    fn command_for(&self, Record { key, value, expires_at_ms, .. }: &Record) -> Option<Command> {
        let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        if expires_at_ms.is_some_and(|expires_at_ms| expires_at_ms <= now_ms) {
            self.progress.count_skipped("the key has expired");
            return None;
        } else if key.len().max(value.len()) > self.max_argument_bytes {
            self.progress.count_refused("longer than limits.value");
            return None;
        }
        let expiry = expires_at_ms
            .iter()
            .flat_map(|expires_at_ms| ["PXAT".into(), expires_at_ms.to_string()]);
        Some(
            Command::new("SET")
                .args([key, value])
                .args(expiry)
                .args((!self.replaces).then_some("NX")),
        )
    }
}
