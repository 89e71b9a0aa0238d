//! Looks up the commands and keys of a batch, and chooses how each command runs.

use std::slice;
use std::time::{Duration, Instant};

use locokv_commands::{ARGUMENT_BYTES, COMMANDS, Request, Session, enqueue, record};
use locokv_resp::Arguments;
use locokv_store::{Key, Load, Use, Worker};

use super::at_once::run_at_once;
use super::held::HeldReplies;
use super::replies::Ran;
use super::sub_batch;

/// Once a batch has taken this long, its replies so far are sent and other clients get a turn.
const SLOW: Duration = Duration::from_millis(10);
/// Replies are sent once they come to this much, while they are still in the CPU's cache.
const SEND_BYTES: usize = 64 << 10;
/// A request with more arguments than this reserves memory for them, and shares no sub-batch.
const FEW_ARGUMENTS: usize = 256;

struct Pipeline<'p> {
    session: &'p Session,
    output: &'p mut Vec<u8>,
    held: &'p mut HeldReplies,
    /// How many requests there are.
    len: usize,
    output_limit: usize,
    ran: usize,
    /// When the last command ended.
    since: Instant,
    elapsed: Duration,
}

/// Runs requests until the output should be sent. Gives how many ran, and whether they were slow.
pub(crate) async fn run<'a>(
    session: &Session,
    batch: impl ExactSizeIterator<Item = Arguments<'a>>,
    output: &mut Vec<u8>,
    held: &mut HeldReplies,
    output_limit: usize,
) -> (usize, bool) {
    let table = &*COMMANDS;
    let mut requests: Vec<_> = batch.map(|arguments| Request::new(table, arguments)).collect();
    let output_limit = output_limit.min(output.len() + SEND_BYTES);
    let mut pipeline = Pipeline {
        session,
        output,
        held,
        len: requests.len(),
        output_limit,
        ran: 0,
        since: Instant::now(),
        elapsed: Duration::ZERO,
    };
    while let Some(first) =
        requests.get(pipeline.ran).filter(|_| !pipeline.should_pause() && !session.is_closing())
    {
        let remaining = pipeline.len - pipeline.ran;
        if let Some(reply) = pipeline.held.take(remaining) {
            session.write_regardless(&reply.bytes, pipeline.output);
            pipeline.record(slice::from_ref(first), reply.is_error.into());
            continue;
        }
        let (is_queueing, unrun) = (session.is_queueing(), pipeline.held.unrun(remaining));
        let count = first.arguments.len();
        let arguments = (count > FEW_ARGUMENTS).then(|| session.reserve(count * ARGUMENT_BYTES));
        if let Some(Err(refusal)) = arguments {
            session.note_refusal(&first.arguments[0]);
            session.refuse(refusal, pipeline.output);
            pipeline.record(slice::from_ref(first), 1);
        } else if is_queueing
            || !session.is_authenticated()
            || !first.is_for_the_store(session.settings().key_bytes)
        {
            pipeline.run_alone(first, is_queueing).await;
        } else if !pipeline.run_with_keys(&mut requests[pipeline.ran..][..unrun]).await {
            break;
        }
    }
    (pipeline.ran, pipeline.elapsed > SLOW)
}

impl Pipeline<'_> {
    #[inline]
    fn should_pause(&self) -> bool {
        self.elapsed > SLOW || self.output.len() >= self.output_limit
    }

    #[inline]
    fn record(&mut self, requests: &[Request<'_>], failed: u128) {
        self.elapsed += record(self.session, requests, failed, &mut self.since);
        self.ran += requests.len();
    }

    async fn run_alone(&mut self, request: &Request<'_>, is_queueing: bool) {
        // A web page can make a browser send its text to loopback. Redis hangs up on that too.
        if request.name().is_none()
            && [&b"post"[..], b"host:"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(&request.arguments[0]))
        {
            return self.session.close();
        }
        self.session.note_command(request.name(), self.since);
        let queued = if is_queueing { enqueue(request, self.session, self.output) } else { None };
        let failed = match queued {
            Some(failed) => failed,
            None => request.execute_alone(self.session, self.output).await,
        };
        self.record(slice::from_ref(request), failed.into());
    }

    /// Runs the commands with keys that come next. Gives whether all that it has taken have run.
    async fn run_with_keys(&mut self, batch: &mut [Request<'_>]) -> bool {
        let (session, epoch) = (self.session, self.session.epoch());
        let guard = match epoch.try_enter() {
            Some(guard) => Ok(guard),
            None => Box::pin(epoch.enter(self.since)).await,
        };
        let Ok(guard) = guard.map_err(|error| session.refuse(error, self.output)) else {
            self.record(&batch[..1], 1);
            return true;
        };
        let ((count, mut keys), mut guard) = (resolve(session, &guard, batch), Some(guard));
        let mut rest = &batch[..count];
        // The keys are good only under the guard that they were looked up with.
        while let Some(worker) = guard.as_ref().filter(|_| !rest.is_empty() && !self.should_pause())
        {
            let Ran { count, failed, held } =
                match run_at_once(session, worker, rest, &keys, self.output, self.output_limit) {
                    (0, _) => {
                        sub_batch::run(
                            session,
                            &mut guard,
                            self.since,
                            rest,
                            &mut keys,
                            self.output,
                        )
                        .await
                    }
                    (count, failed) => Ran::in_order(count, failed),
                };
            let (remaining, has_held) = (self.len - self.ran, !held.is_empty());
            held.into_iter().for_each(|(index, reply)| self.held.hold(remaining - index, reply));
            self.record(rest.split_off(..count).expect("no more can run"), failed);
            if has_held {
                break;
            }
        }
        rest.is_empty()
    }
}

/// Looks up the keys of the requests that come next, up to one that is heavy or has no keys. Gives the
/// number of those requests.
#[inline(never)]
fn resolve<'a>(
    session: &Session,
    worker: &Worker,
    batch: &mut [Request<'a>],
) -> (usize, Vec<Key<'a>>) {
    let (mut keys, mut count) = (Vec::with_capacity(batch.len()), 0);
    let (selected, key_bytes) = (session.database(), session.settings().key_bytes);
    for request in batch {
        let has_many = request.arguments.len() > FEW_ARGUMENTS;
        if !request.is_for_the_store(key_bytes) || (has_many && count > 0) {
            break;
        }
        let first = keys.len();
        request.for_each_key(selected, |database, bytes| keys.push(worker.key_in(database, bytes)));
        (request.keys, count) = (first..keys.len(), count + 1);
        if request.writes {
            let is_blind = request.load == Load::Presence && request.keys.len() == 1;
            let planned_use = if is_blind { Use::BlindWrite } else { Use::Write };
            keys[first..].iter_mut().for_each(|key| worker.plan_use(key, planned_use));
        }
        if request.is_heavy || has_many {
            break;
        }
    }
    worker.prefetch(&mut keys);
    (count, keys)
}
