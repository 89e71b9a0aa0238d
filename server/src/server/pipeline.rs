//! Running a batch of one client's requests, with the replies in order.
//!
//! A keyless command runs alone, and so does any that comes before AUTH or after MULTI. Commands with
//! keys run one after another while they need not wait, and from there on in [waves](super::wave).

use std::iter::Peekable;
use std::time::{Duration, Instant};

use super::{Session, wave};
use crate::commands::{ARGUMENT_BYTES, Request};
use locokv_resp::Arguments;
use locokv_store::{Change, Entries, Entry, Error, Key, Worker};

/// Once a batch has taken this long, its replies so far are sent and other clients get a turn.
const SLOW: Duration = Duration::from_millis(10);
/// The clock is read after commands whose values come to this much.
const UNTIMED_BYTES: usize = 8 << 20;
/// A longer value takes a wave, which reserves memory for its copies.
const MAX_AT_ONCE_BYTES: usize = 256 << 10;
/// A request with more arguments than this reserves memory for them, and shares no wave.
const FEW_ARGUMENTS: usize = 256;

struct Pipeline<'p> {
    session: &'p Session,
    output: &'p mut Vec<u8>,
    output_limit: usize,
    ran: usize,
    /// When the last command ended.
    since: Instant,
    elapsed: Duration,
}

/// Runs requests until the output should be sent. Gives how many ran, and whether they were slow.
pub(super) async fn run<'a>(
    session: &Session,
    batch: impl ExactSizeIterator<Item = Arguments<'a>>,
    output: &mut Vec<u8>,
    output_limit: usize,
) -> (usize, bool) {
    let mut batch = batch.map(Request::new).peekable();
    let mut pipeline = Pipeline {
        session,
        output,
        output_limit,
        ran: 0,
        since: Instant::now(),
        elapsed: Duration::ZERO,
    };
    while let Some(first) =
        batch.peek().filter(|_| !pipeline.should_pause() && !session.is_closing())
    {
        let is_queueing = session.transaction.borrow().queued().is_some();
        let count = first.arguments.len();
        let arguments = (count > FEW_ARGUMENTS).then(|| session.reserve(count * ARGUMENT_BYTES));
        if let Some(Err(refusal)) = arguments {
            session.transaction.borrow_mut().note_refusal(&first.arguments[0]);
            session.refuse(refusal, pipeline.output);
            pipeline.record(batch.next().as_slice(), 1);
        } else if is_queueing
            || !session.is_authenticated()
            || !first.is_for_the_store(session.config().limits.key_bytes)
        {
            pipeline.run_alone(batch.next().expect("it was just seen"), is_queueing).await;
        } else if !pipeline.run_with_keys(&mut batch).await {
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
        self.elapsed += self.session.record(requests, failed, &mut self.since);
        self.ran += requests.len();
    }

    async fn run_alone(&mut self, request: Request<'_>, is_queueing: bool) {
        // A web page can make a browser send its text to loopback. Redis hangs up on that too.
        if request.command.is_none()
            && [&b"post"[..], b"host:"]
                .iter()
                .any(|word| word.eq_ignore_ascii_case(&request.arguments[0]))
        {
            return self.session.close();
        }
        self.session.begin(&request, self.since);
        let queued = if is_queueing { request.enqueue(self.session, self.output) } else { None };
        let failed = match queued {
            Some(failed) => failed,
            None => request.execute_alone(self.session, self.output).await,
        };
        self.record(&[request], failed.into());
    }

    /// Runs the commands with keys that come next. Gives whether all that it has taken have run.
    async fn run_with_keys<'a>(
        &mut self,
        batch: &mut Peekable<impl ExactSizeIterator<Item = Request<'a>>>,
    ) -> bool {
        let (session, service) = (self.session, self.session.service());
        let shift = match service.try_shift() {
            Some(shift) => Ok(shift),
            None => Box::pin(service.shift(self.since)).await,
        };
        let Ok(shift) = shift.map_err(|error| session.refuse(error, self.output)) else {
            self.record(batch.next().as_slice(), 1);
            return true;
        };
        let ((requests, mut keys), mut shift) = (resolve(session, &shift, batch), Some(shift));
        let mut rest = &requests[..];
        // The keys are good for one shift only.
        while let Some(worker) = shift.as_ref().filter(|_| !rest.is_empty() && !self.should_pause())
        {
            let (count, failed) =
                match run_at_once(session, worker, rest, &keys, self.output, self.output_limit) {
                    (0, _) => {
                        wave::run(session, &mut shift, self.since, rest, &mut keys, self.output)
                            .await
                    }
                    quick => quick,
                };
            self.record(rest.split_off(..count).expect("no more can run"), failed);
        }
        rest.is_empty()
    }
}

/// Takes the requests with keys that come next, up to one that is heavy, and looks their keys up.
#[inline]
fn resolve<'a>(
    session: &Session,
    worker: &Worker,
    batch: &mut Peekable<impl ExactSizeIterator<Item = Request<'a>>>,
) -> (Vec<Request<'a>>, Vec<Key<'a>>) {
    let (mut requests, mut keys) =
        (Vec::with_capacity(batch.len()), Vec::with_capacity(batch.len()));
    let (selected, key_bytes) = (session.database(), session.config().limits.key_bytes);
    let has_many = |request: &Request<'_>| request.arguments.len() > FEW_ARGUMENTS;
    while let Some(mut request) = batch.next_if(|request| {
        request.is_for_the_store(key_bytes) && (requests.is_empty() || !has_many(request))
    }) {
        let first = keys.len();
        request.for_each_key(selected, |database, bytes| keys.push(worker.key_in(database, bytes)));
        request.keys = first..keys.len();
        let request = requests.push_mut(request);
        if request.is_heavy || has_many(request) {
            break;
        }
    }
    worker.prefetch(&mut keys);
    for request in requests.iter().filter(|request| request.writes) {
        keys[request.keys.clone()].iter().for_each(|key| worker.prefetch_for_write(key));
    }
    (requests, keys)
}

/// Runs requests until one would have to wait. Gives their number, and a bit for each that failed.
fn run_at_once<'a>(
    session: &Session,
    worker: &Worker,
    requests: &[Request<'a>],
    keys: &[Key<'a>],
    output: &mut Vec<u8>,
    output_limit: usize,
) -> (usize, u128) {
    // A write confirms the reads before it as well as its own.
    let (mut ran, mut failed, mut confirmed) = (0, 0, (0, output.len()));
    let mut bytes = 0;
    for request in requests {
        let (start, mut is_error) = (output.len(), false);
        let [key] = &keys[request.keys.clone()] else { break };
        let is_long = key.size_hint() + request.arguments.wire_len() > MAX_AT_ONCE_BYTES;
        // What has to take the long way after all runs twice.
        if request.is_heavy || is_long || start >= output_limit || bytes >= UNTIMED_BYTES {
            break;
        }
        bytes += key.size_hint();
        let mut answer = |entry: &mut Entry<'a>| {
            is_error = request.execute(session, Entries::one(entry), output);
            if session.lacks_memory.get() {
                *entry.change_mut() = Change::None;
            }
        };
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
                for read in confirmed.0..ran {
                    session.refuse(Error::NotServing, output);
                    failed |= 1 << read;
                }
            }
            session.refuse(error, output);
            is_error = true;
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
