//! SLOWLOG. Pipelined commands that ran together are shown with the time of the group.

use std::collections::VecDeque;
use std::time::Duration;

use parking_lot::Mutex;

use super::{Call, Outcome, Refusal, Request, SECRET};
use crate::server::Client;
use locokv_resp::parse_integer;
use locokv_store::clock::unix_seconds;

pub(super) const KEPT: usize = 128;
const MAX_ARGUMENTS: usize = 32;
const MAX_ARGUMENT_BYTES: usize = 128;

/// The number of the next record, and the records, newest first.
#[derive(Default)]
pub(crate) struct SlowLog(Mutex<(u64, VecDeque<Record>)>);

struct Record {
    number: u64,
    unix_seconds: u64,
    elapsed: Duration,
    arguments: Vec<Vec<u8>>,
    client: [String; 2],
}

impl SlowLog {
    #[cold]
    pub fn add(&self, request: &Request<'_>, elapsed: Duration, client: &Client) {
        let shorten =
            |(place, argument): (usize, &[u8])| match (place, request.arguments.len() - place) {
                (1.., _) if request.has(SECRET) => b"(redacted)".to_vec(),
                (_, left @ 2..) if place == MAX_ARGUMENTS - 1 => {
                    format!("... ({left} more arguments)").into()
                }
                _ => match argument.split_at_checked(MAX_ARGUMENT_BYTES) {
                    Some((start, rest @ [_, ..])) => {
                        [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
                    }
                    _ => argument.to_vec(),
                },
            };
        let arguments =
            request.arguments.from(0).take(MAX_ARGUMENTS).enumerate().map(shorten).collect();
        let client = [client.address.clone(), client.labels.lock().name.clone()];
        let (next, records) = &mut *self.0.lock();
        records.truncate(KEPT - 1);
        records.push_front(Record {
            number: *next,
            unix_seconds: unix_seconds(),
            elapsed,
            arguments,
            client,
        });
        *next += 1;
    }
}

pub(super) fn get(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let count = match (arguments.len(), arguments.from(2).next().map(parse_integer)) {
        (2, _) => 10,
        (3, Some(Some(count @ -1..))) => count as usize,
        (3, _) => return Err(Refusal::other("count should be greater than or equal to -1")),
        _ => return Err(Refusal::misused_subcommand(arguments)),
    };
    let records = &session.shared().slow_log.0.lock().1;
    reply.array(records.len().min(count));
    for record in records.iter().take(count) {
        reply.array(6);
        [record.number, record.unix_seconds, record.elapsed.as_micros() as u64]
            .into_iter()
            .for_each(|number| reply.integer(number as i64));
        reply.array(record.arguments.len());
        record.arguments.iter().for_each(|argument| reply.bulk(argument));
        record.client.iter().for_each(|text| reply.bulk(text));
    }
    Ok(())
}

pub(super) fn len(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(session.shared().slow_log.0.lock().1.len());
    Ok(())
}

pub(super) fn reset(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.shared().slow_log.0.lock().1.clear();
    reply.ok();
    Ok(())
}
