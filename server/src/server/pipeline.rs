//! Running a batch of one client's requests, with the replies in order.
//!
//! Commands that need not wait run one after another. A keyless command runs alone. From the first
//! other command on, they run in [waves](super::wave).

use std::ops::Range;
use std::time::{Duration, Instant};

use super::service::Shift;
use super::{Context, wave};
use crate::commands::{Action, CommandId, Keys, Refusal, Sequel};
use crate::membership::Coverage;
use crate::resp::{Arguments, Reply};
use crate::store::{Entries, Entry, Error, Key, Load, Worker};

/// No further command starts while a connection has this much output.
pub(super) const PAUSE_OUTPUT_BYTES: usize = 8 << 20;

/// Replies do not wait for the rest of their batch after a wave that took this long.
const SLOW_WAVE: Duration = Duration::from_millis(10);

/// A request, with what its row in the command table makes of it.
pub(super) struct Request<'a> {
    pub arguments: Arguments<'a>,
    /// `None` if there is no such command.
    pub command: Option<CommandId>,
    /// `None` if it is keyless or will be refused.
    positions: Option<Keys>,
    /// Which of the batch's keys are its own.
    pub keys: Range<usize>,
    pub load: Load,
    pub writes: bool,
}

impl<'a> Request<'a> {
    #[inline]
    fn new(arguments: Arguments<'a>) -> Self {
        let command = CommandId::find(&arguments[0]);
        let accepted = command.map(CommandId::command).filter(|command| command.accepts(arguments));
        let (positions, load, writes) = match accepted.map(|command| &command.action) {
            Some(&Action::Read(positions, load, _)) => (Some(positions), load, false),
            Some(&Action::Write(positions, load, _)) => (Some(positions), load(arguments), true),
            Some(Action::Keyless(_)) | None => (None, Load::Presence, false),
        };
        Self { arguments, command, positions, keys: 0..0, load, writes }
    }

    /// Runs a command with keys on their entries, and gives whether its reply is an error.
    #[inline]
    pub fn execute(&self, entries: &mut Entries<'_, 'a>, output: &mut Vec<u8>) -> bool {
        let mut reply = Reply::new(output);
        let outcome = match self.command.map(|command| &command.command().action) {
            Some(Action::Read(_, _, run)) => run(self.arguments, entries, &mut reply),
            Some(Action::Write(_, _, run)) => run(self.arguments, entries, &mut reply),
            Some(Action::Keyless(_)) | None => unreachable!("the request has keys"),
        };
        outcome.unwrap_or_else(|refusal| reply.error(refusal));
        reply.is_error()
    }
}

/// Runs requests until the output should be sent. Gives how many ran, or `None` if the connection is to close.
pub(super) async fn run<'a>(
    context: &Context,
    batch: impl ExactSizeIterator<Item = Arguments<'a>>,
    output: &mut Vec<u8>,
) -> Option<usize> {
    let (mut batch, mut started) = (batch.peekable(), Instant::now());
    let first = Request::new(*batch.peek().expect("a batch is not empty"));
    let shift = match context.service.try_shift() {
        Some(shift) => Ok(shift),
        None if first.positions.is_none() => Err(Error::NotServing),
        None => Box::pin(context.service.shift(started)).await,
    };
    let mut shift = match shift {
        Ok(shift) => Some(shift),
        Err(error) => {
            let failed = match first.positions {
                None => run_keyless(context, &first, &mut None, output).await?,
                Some(_) => refuse(error, output),
            };
            record(context, &[first], failed.into(), started.elapsed());
            return Some(1);
        }
    };
    let (requests, mut keys) = resolve(shift.as_ref().expect("it was just taken"), batch);
    let mut ran = 0;
    // The keys are good for one shift only.
    while let Some(worker) =
        shift.as_ref().filter(|_| ran < requests.len() && output.len() < PAUSE_OUTPUT_BYTES)
    {
        let rest = &requests[ran..];
        let (count, failed) = if rest[0].keys.is_empty() {
            (1, u128::from(run_keyless(context, &rest[0], &mut shift, output).await?))
        } else if let quick @ (1.., _) = run_at_once(worker, rest, &keys, output) {
            quick
        } else {
            wave::run(&context.service, &mut shift, started, rest, &mut keys, output).await
        };
        let now = Instant::now();
        record(context, &rest[..count], failed, now - started);
        ran += count;
        if now - std::mem::replace(&mut started, now) > SLOW_WAVE {
            break;
        }
    }
    Some(ran)
}

#[inline]
fn record(context: &Context, requests: &[Request<'_>], failed: u128, elapsed: Duration) {
    let latency = elapsed.into();
    for (index, request) in requests.iter().enumerate() {
        if let Some(command) = request.command {
            context.counts().record(command, latency, failed >> index & 1 == 1);
        }
    }
}

/// Gives true, since the reply is an error.
fn refuse(refusal: impl Into<Refusal>, output: &mut Vec<u8>) -> bool {
    Reply::new(output).error(refusal.into());
    true
}

/// Finds each request's command, and looks all their keys up.
#[inline]
fn resolve<'a>(
    worker: &Worker,
    batch: impl ExactSizeIterator<Item = Arguments<'a>>,
) -> (Vec<Request<'a>>, Vec<Key<'a>>) {
    let mut keys = Vec::with_capacity(batch.len());
    let with_keys = |arguments| {
        let (mut request, first) = (Request::new(arguments), keys.len());
        if let Some(positions) = request.positions {
            positions.of(arguments).for_each(|bytes| keys.push(worker.key(bytes)));
            request.keys = first..keys.len();
        }
        request
    };
    let requests: Vec<_> = batch.map(with_keys).collect();
    worker.prefetch(&mut keys);
    for request in requests.iter().filter(|request| request.writes) {
        keys[request.keys.clone()].iter().for_each(|key| worker.prefetch_for_write(key));
    }
    (requests, keys)
}

/// Runs requests until one would have to wait. Gives their number, and a bit for each that failed.
fn run_at_once<'a>(
    worker: &Worker,
    requests: &[Request<'a>],
    keys: &[Key<'a>],
    output: &mut Vec<u8>,
) -> (usize, u128) {
    // A write confirms the reads before it as well as its own.
    let (mut ran, mut failed, mut confirmed) = (0, 0, (0, output.len()));
    for request in requests {
        let (start, mut is_error) = (output.len(), false);
        let ([key], ..PAUSE_OUTPUT_BYTES) = (&keys[request.keys.clone()], start) else { break };
        let mut answer =
            |entry: &mut Entry<'a>| is_error = request.execute(&mut Entries::one(entry), output);
        let outcome = match request.writes {
            true => worker.write_at_once(key, request.load, answer),
            false => {
                worker.read_at_once(key, request.load).map(|mut entry| answer(&mut entry)).map(Ok)
            }
        };
        if outcome != Some(Ok(())) {
            output.truncate(start);
            let Some(Err(error)) = outcome else { break };
            // It must not run again, and it may have failed before it confirmed anything.
            if worker.confirm_reads().is_err() {
                output.truncate(confirmed.1);
                (confirmed.0..ran).for_each(|read| {
                    failed |= u128::from(refuse(Error::NotServing, output)) << read
                });
            }
            is_error = refuse(error, output);
        }
        if is_error {
            failed |= 1 << ran;
        }
        ran += 1;
        if request.writes {
            confirmed = (ran, output.len());
        }
    }
    if ran > confirmed.0 && worker.confirm_reads().is_err() {
        output.truncate(confirmed.1);
        ran = confirmed.0;
    }
    (ran, failed)
}

/// Gives whether the reply is an error, or `None` if the connection is to close.
async fn run_keyless(
    context: &Context,
    request: &Request<'_>,
    shift: &mut Option<Shift<'_>>,
    output: &mut Vec<u8>,
) -> Option<bool> {
    let (arguments, mut reply) = (request.arguments, Reply::new(output));
    let sequel = match request.command.map(CommandId::command) {
        None => Err(Refusal::unknown_command(arguments)),
        Some(command) => match command.action {
            Action::Keyless(run) if command.accepts(arguments) => {
                run(arguments, context, &mut reply)
            }
            _ => Err(Refusal::Arity(command.name)),
        },
    };
    let outcome = match sequel {
        Ok(Sequel::None) => Ok(()),
        Ok(Sequel::Disconnect) => return None,
        Ok(sequel) => {
            *shift = None;
            Box::pin(follow_up(context, sequel, &mut reply)).await
        }
        Err(refusal) => Err(refusal),
    };
    outcome.unwrap_or_else(|refusal| reply.error(refusal));
    Some(reply.is_error())
}

async fn follow_up(
    context: &Context,
    sequel: Sequel,
    reply: &mut Reply<'_>,
) -> Result<(), Refusal> {
    match sequel {
        Sequel::FlushAll => context.service.run(Worker::flush_all).await.map(|()| reply.ok())?,
        Sequel::CountKeys => {
            let count = context.service.run(async |worker| Ok(worker.store().key_count())).await?;
            reply.integer(count as i64);
        }
        Sequel::Save => {
            let membership = context.shared.membership.clone();
            let saving = tokio::task::spawn_blocking(move || membership.save(Coverage::Everything));
            saving.await.expect("a save does not panic").map(|()| reply.ok())?
        }
        Sequel::None | Sequel::Disconnect => unreachable!("it needs no waiting"),
    }
    Ok(())
}
