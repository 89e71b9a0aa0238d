//! Commands on a whole database.

use locokv_resp::Reply;
use locokv_store::{Database, MAX_KEY_BYTES, ValueType};
use locokv_types::type_name;

use crate::arguments::{is_flush_mode, parse_cursor};
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::ScanOptions;
use crate::handlers::glob;
use crate::memory::{MAX_LOAD_BYTES, Reservation};
use crate::refusal::Refusal;

const MAX_SCAN_KEYS: usize = 16 << 10;
/// The most keys of one step, so that each ends well within the timeout.
const MAX_STEP_KEYS: usize = 1 << 10;

struct Listing {
    keys: Vec<Vec<u8>>,
    /// Where to go on, or zero at the end.
    cursor: u64,
    memory: Reservation,
}

pub(crate) async fn dbsize(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(
        session.epoch().run(async |worker| worker.count_keys(session.database())).await? as usize,
    );
    Ok(())
}

pub(crate) async fn randomkey(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.value(
        session
            .epoch()
            .run(async |worker| worker.random_key(session.database()).await)
            .await?
            .as_deref(),
    );
    Ok(())
}

pub(crate) async fn flushall(call: Call<'_, '_>) -> Outcome {
    flush(call, None).await
}

pub(crate) async fn flushdb(call: Call<'_, '_>) -> Outcome {
    let database = call.session.database();
    flush(call, Some(database)).await
}

/// A flush frees no key singly, so it is as quick as ASYNC asks and as complete as SYNC does.
async fn flush(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    database: Option<Database>,
) -> Outcome {
    if !is_flush_mode(arguments, 1) {
        return Err(Refusal::Syntax);
    }
    session.epoch().run(async |worker| worker.flush_database(database).await).await?;
    reply.ok();
    Ok(())
}

pub(crate) async fn keys(mut call: Call<'_, '_>) -> Outcome {
    let pattern = glob::checked(call.arguments.get(1))?;
    let listing = list(&call, 0, usize::MAX, pattern, None).await?;
    reply_keys(&mut call.reply, listing.keys);
    Ok(())
}

pub(crate) async fn scan(mut call: Call<'_, '_>) -> Outcome {
    let cursor = parse_cursor(&call.arguments[1])?;
    let ScanOptions { pattern, count, type_name: name } = ScanOptions::parse(call.arguments, 2)?;
    let named = |name: &[u8]| {
        ValueType::ALL
            .into_iter()
            .find(|&each| name.eq_ignore_ascii_case(type_name(each).as_bytes()))
    };
    let listing = match name.map(named) {
        Some(None) => list(&call, 0, 0, pattern, None).await?,
        only => {
            list(&call, cursor, (count as usize).min(MAX_SCAN_KEYS), pattern, only.flatten())
                .await?
        }
    };
    call.reply.array(2);
    call.reply.bulk(listing.cursor.to_string());
    reply_keys(&mut call.reply, listing.keys);
    Ok(())
}

/// Looks at about `count` keys from `cursor` on, and gives those that match.
async fn list(
    call: &Call<'_, '_>,
    cursor: u64,
    mut count: usize,
    pattern: &[u8],
    only: Option<ValueType>,
) -> Result<Listing, Refusal> {
    let budget = call.session.budget();
    let mut listing = Listing { keys: Vec::new(), cursor, memory: budget.reservation() };
    while count > 0 {
        // A key's length is not known until it has been fetched, so steps shrink as memory does.
        let affordable = (budget.available() / 16 / MAX_KEY_BYTES).clamp(1, MAX_STEP_KEYS);
        let fetched = call.session.reserve(count.min(affordable) * MAX_KEY_BYTES)?;
        let (next, keys) = step(call, listing.cursor, count.min(affordable), pattern, only).await?;
        drop(fetched);
        let bytes = keys.iter().map(|key| key.len() + 2 * size_of_val(key)).sum::<usize>();
        if listing.memory.bytes() + bytes > MAX_LOAD_BYTES {
            return Err(Refusal::other("the keys come to more than 1 GiB. Use SCAN"));
        } else if !listing.memory.try_add(bytes) {
            return Err(call.session.out_of_memory());
        }
        listing.keys.extend(keys);
        (listing.cursor, count) =
            (next, if next == 0 { 0 } else { count.saturating_sub(affordable) });
    }
    Ok(listing)
}

async fn step(
    call: &Call<'_, '_>,
    cursor: u64,
    count: usize,
    pattern: &[u8],
    only: Option<ValueType>,
) -> Result<(u64, Vec<Vec<u8>>), Refusal> {
    let database = call.session.database();
    let (next, keys) = call
        .session
        .epoch()
        .run(async |worker| worker.scan(database, cursor, count, only).await)
        .await?;
    let (mut matching, mut work) = (Vec::with_capacity(keys.len()), 0);
    for key in keys {
        work += (key.len() + 1) * pattern.len();
        matching.extend(glob::matches(pattern, &key).then_some(key));
        if work > 1 << 16 {
            work = 0;
            tokio::task::yield_now().await;
        }
    }
    tokio::task::yield_now().await;
    Ok((next, matching))
}

fn reply_keys(reply: &mut Reply<'_>, keys: Vec<Vec<u8>>) {
    reply.array(keys.len());
    keys.into_iter().for_each(|key| reply.bulk(key));
}
