//! The fast path: single-key commands that the store can answer without waiting.

use locokv_commands::{Request, Session};
use locokv_store::{Change, Entries, Entry, Error, Key, Load, Worker};

/// The clock is read after commands whose values come to this much.
const UNTIMED_BYTES: usize = 8 << 20;
/// A longer value takes a sub-batch, which reserves memory for its copies.
const MAX_AT_ONCE_BYTES: usize = 256 << 10;

/// GET copies a value of this length straight from its slot into the reply.
const DIRECT_BYTES: usize = 8 << 10;

/// Runs requests until one would have to wait. Gives their number, and a bit for each that failed.
pub(super) fn run_at_once<'a>(
    session: &Session,
    worker: &Worker,
    requests: &[Request<'a>],
    keys: &[Key<'a>],
    output: &mut Vec<u8>,
    output_limit: usize,
) -> (usize, u128) {
    // A write confirms the reads before it as well as its own.
    let (mut ran, mut failed, mut confirmed) = (0, 0, (0, output.len()));
    let (mut bytes, mut page_bytes, mut entry) = (0, 0, Entry::default());
    for request in requests {
        let (start, mut is_error) = (output.len(), false);
        let [key] = &keys[request.keys.clone()] else { break };
        let is_long = key.size_hint() + request.arguments.wire_len() > MAX_AT_ONCE_BYTES;
        // A command that turns out to need a sub-batch runs twice, so it must be cheap.
        if request.is_heavy || is_long || start >= output_limit || bytes >= UNTIMED_BYTES {
            break;
        }
        bytes += key.size_hint();
        if key.size_hint() >= DIRECT_BYTES
            && request.is_get()
            && get_directly(session, worker, key, &mut entry, output)
        {
            ran += 1;
            continue;
        }
        let mut answer = |entry: &mut Entry<'a>| {
            is_error = request.execute(session, Entries::one(entry), output);
            if session.lacks_memory() {
                *entry.change_mut() = Change::None;
            }
        };
        let outcome = match request.writes {
            true => worker.write_at_once(key, request.load, &mut entry, answer),
            false if !worker.read_at_once(key, request.load, &mut entry) => None,
            false if entry.has_stored_pages() => {
                worker.inspect_at_once(&mut page_bytes, || answer(&mut entry)).then_some(Ok(()))
            }
            false => {
                answer(&mut entry);
                Some(Ok(()))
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

/// Gives false, with nothing written, if the command must run as usual.
#[inline(never)]
fn get_directly(
    session: &Session,
    worker: &Worker,
    key: &Key<'_>,
    entry: &mut Entry<'_>,
    output: &mut Vec<u8>,
) -> bool {
    worker.read_at_once(key, Load::Presence, entry)
        && Request::answer_get(session, entry, output, |output| {
            worker.append_long_value(key, entry, output)
        })
}
