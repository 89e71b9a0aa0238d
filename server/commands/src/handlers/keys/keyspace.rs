//! Commands on a whole database. Each has a second form, for transactions and scripts.

use locokv_resp::Reply;
use locokv_store::{Database, PARTITIONS};
use rand::seq::IndexedRandom;

use super::listing::Listing;
use crate::arguments::is_flush_mode;
use crate::dispatch::{Call, Outcome, Scope};
use crate::refusal::Refusal;

/// Every cursor is below this.
const SCAN_END: u64 = (PARTITIONS as u64) << 32;
const RANDOM_STEP_KEYS: usize = 16;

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
    let listing = Listing::of_all(&call)?.run(call.session).await?;
    reply_keys(&mut call.reply, listing.keys);
    Ok(())
}

pub(crate) async fn scan(mut call: Call<'_, '_>) -> Outcome {
    let listing = Listing::of_scan(&call)?.run(call.session).await?;
    reply_scan(&mut call.reply, listing);
    Ok(())
}

pub(crate) fn keys_inside(mut call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    let listing = Listing::of_all(&call)?.run_inside(call.session, scope)?;
    reply_keys(&mut call.reply, listing.keys);
    Ok(())
}

pub(crate) fn scan_inside(mut call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    let listing = Listing::of_scan(&call)?.run_inside(call.session, scope)?;
    reply_scan(&mut call.reply, listing);
    Ok(())
}

pub(crate) fn dbsize_inside(mut call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    call.reply.count(scope.count_keys()? as usize);
    Ok(())
}

/// Any of the keys that follow a random cursor, or else of the first.
pub(crate) fn randomkey_inside(mut call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    for mut cursor in [rand::random_range(0..SCAN_END), 0] {
        loop {
            let (next, keys) = scope.scan(cursor, RANDOM_STEP_KEYS, None)?;
            if let Some(key) = keys.choose(&mut rand::rng()) {
                call.reply.bulk(key);
                return Ok(());
            } else if next == 0 {
                break;
            }
            cursor = next;
        }
    }
    call.reply.null();
    Ok(())
}

pub(crate) fn flush_inside(mut call: Call<'_, '_>, scope: &mut dyn Scope) -> Outcome {
    if !is_flush_mode(call.arguments, 1) {
        return Err(Refusal::Syntax);
    }
    let is_all = call.arguments[0].eq_ignore_ascii_case(b"flushall");
    scope.flush((!is_all).then(|| call.session.database())).map(|()| call.reply.ok())
}

fn reply_scan(reply: &mut Reply<'_>, listing: Listing<'_>) {
    reply.array(2);
    reply.bulk(listing.cursor.to_string());
    reply_keys(reply, listing.keys);
}

fn reply_keys(reply: &mut Reply<'_>, keys: Vec<Vec<u8>>) {
    reply.array(keys.len());
    keys.into_iter().for_each(|key| reply.bulk(key));
}
