//! Writing keys that come in one record, many at a time. Each appears whole or not at all.

use locokv_client::{Client, Command, Error};

use super::restore::{Restorer, expiry};
use super::transaction::{Creation, accepted, create};
use crate::transfer::progress::{EXISTS, Progress};
use crate::transfer::record::Record;
use crate::transfer::value::{PIECE_BYTES, Value};

const MAX_TRANSACTION_KEYS: usize = 200;

pub async fn write(
    client: &mut Client,
    records: &[&Record],
    replaces: bool,
    progress: &Progress,
) -> Result<(), Error> {
    let (mut sets, mut creations, mut bytes) = (Vec::new(), Vec::new(), 0);
    for &record @ Record { key, value, expires_at_ms, .. } in records {
        if let Value::String(value) = value {
            let expiry = expires_at_ms.map(|time_ms| ["PXAT".into(), time_ms.to_string()]);
            let set = Command::new("SET").args([key, value]).args(expiry.into_iter().flatten());
            sets.push(set.args((!replaces).then_some("NX")));
            continue;
        }
        let more_bytes = key.0.len() + value.size().bytes;
        if creations.len() == MAX_TRANSACTION_KEYS || bytes + more_bytes > PIECE_BYTES {
            create_all(client, &std::mem::take(&mut creations), replaces, progress).await?;
            bytes = 0;
        }
        bytes += more_bytes;
        let mut commands = Restorer::default().commands(record);
        commands.extend(expiry(record));
        creations.push(Creation { key, commands });
    }
    create_all(client, &creations, replaces, progress).await?;
    if sets.is_empty() {
        return Ok(());
    }
    for reply in client.pipeline(&sets).await? {
        match reply.parse() {
            Ok(true) => progress.count_done(1),
            Ok(false) => progress.count_skipped(EXISTS),
            Err(Error::Refused(refusal)) => progress.count_refused(&refusal),
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// A transaction that is refused is halved, so that one key's refusal costs no other key.
async fn create_all(
    client: &mut Client,
    creations: &[Creation<'_>],
    replaces: bool,
    progress: &Progress,
) -> Result<(), Error> {
    let mut waiting = vec![creations];
    while let Some(creations) = waiting.pop().filter(|creations| !creations.is_empty()) {
        let outcomes = match create(client, creations, replaces).await {
            Err(Error::Refused(_)) if creations.len() > 1 => {
                let (first, second) = creations.split_at(creations.len() / 2);
                waiting.extend([second, first]);
                continue;
            }
            Err(Error::Refused(refusal)) => {
                progress.count_refused(&refusal);
                continue;
            }
            outcomes => outcomes?,
        };
        for (creation, replies) in creations.iter().zip(outcomes) {
            match replies.map(accepted) {
                Some(Ok(_)) => progress.count_done(1),
                None => progress.count_skipped(EXISTS),
                // A transaction goes on after a command that fails, so part of the key may be there.
                Some(Err(Error::Refused(refusal))) => {
                    client.delete(&[creation.key]).await?;
                    progress.count_refused(&refusal);
                }
                Some(Err(error)) => return Err(error),
            }
        }
    }
    Ok(())
}
