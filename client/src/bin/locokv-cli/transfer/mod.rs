//! `export` and `import`: keys with their expiry, a batch at a time.
//!
//! This file has the two commands. They move each `record` from a `source` or a `file` to a `file` or
//! the `sink`, and count it in `progress`. A record holds a `value`, which may be a `stream`.

mod bytes;
mod file;
mod progress;
mod record;
mod sink;
mod source;
mod stream;
mod unfinished;
mod value;

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;

use locokv_client::Client;

use crate::arguments::{Export, Import};
use crate::exit::{ExitStatus, Fatal};
use crate::target::Target;
use progress::{GONE, Progress};
use record::Record;
use sink::Sink;
use source::Source;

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
        for record in records {
            if record.completes_a_key() {
                progress.count_done(1);
            } else if record.is_last {
                progress.count_skipped(GONE);
            }
            writer.add(record)?;
        }
        Ok(())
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
    let mut sink = Sink::new(client, database, import.replace, &progress).await;
    let outcome = match &import.from {
        Some(url) => {
            copy(
                &Target::of_url(url, target.timeout, import.from_cacert.as_deref())?,
                import,
                &mut sink,
                &progress,
            )
            .await
        }
        None => load(import, &mut sink, &progress).await,
    };
    let warnings = sink.close().await;
    let exit_status = progress.report();
    warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
    outcome.map(|()| exit_status)
}

async fn copy(
    origin: &Target,
    import: &Import,
    sink: &mut Sink<'_>,
    progress: &Progress,
) -> Result<(), Fatal> {
    let mut sources = Vec::new();
    let unreadable = |cause: Fatal| {
        let is_shut_out = cause.to_string().contains("NOAUTH");
        let advice = if is_shut_out { " Its password goes in its URL" } else { "" };
        format!("cannot read the source, {}: {cause}{advice}", origin.addresses[0])
    };
    for mut client in source::primaries(origin).await.map_err(unreadable)? {
        sources.push((
            Source::inspect(&mut client, origin.database, import.pattern.as_deref(), progress)
                .await?,
            client,
        ));
    }
    for (source, mut client) in sources {
        source.for_each_batch(&mut client, async |records| Ok(sink.write(records).await?)).await?;
    }
    Ok(())
}

async fn load(import: &Import, sink: &mut Sink<'_>, progress: &Progress) -> Result<(), Fatal> {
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
    progress.expect(reader.expected);
    while let Some(records) = reader.next_batch()? {
        sink.write(records).await?;
    }
    Ok(())
}
