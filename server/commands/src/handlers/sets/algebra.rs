//! Commands that combine sets.

use locokv_resp::parse_integer;
use locokv_store::Entries;
use locokv_types::Result;
use locokv_types::sets::Set;

use crate::arguments::at_least;
use crate::config::Events;
use crate::dispatch::{Call, Outcome};
use crate::handlers::collections::{Aggregate, Operation, Source, combine, count_shared};
use crate::refusal::Refusal;
use crate::session::Session;

/// Redis lists a result of up to so many integers in order.
const SORTED_INTEGERS: usize = 512;

pub(crate) fn sunion(call: Call<'_, '_>) -> Outcome {
    list(call, Operation::Union)
}

pub(crate) fn sinter(call: Call<'_, '_>) -> Outcome {
    list(call, Operation::Intersection)
}

pub(crate) fn sdiff(call: Call<'_, '_>) -> Outcome {
    list(call, Operation::Difference)
}

pub(crate) fn sunionstore(call: Call<'_, '_>) -> Outcome {
    store(call, Operation::Union, "sunionstore")
}

pub(crate) fn sinterstore(call: Call<'_, '_>) -> Outcome {
    store(call, Operation::Intersection, "sinterstore")
}

pub(crate) fn sdiffstore(call: Call<'_, '_>) -> Outcome {
    store(call, Operation::Difference, "sdiffstore")
}

pub(crate) fn sintercard(Call { arguments, entries, mut reply, session }: Call<'_, '_>) -> Outcome {
    let keys = at_least(1, &arguments[1], "numkeys should be greater than 0")? as usize;
    if keys > arguments.len() - 2 {
        return Err(Refusal::other("Number of keys can't be greater than number of args"));
    }
    let (mut limit, mut options) = (0, arguments.from(2 + keys));
    while let Some(option) = options.next() {
        let given = options.next().filter(|_| option.eq_ignore_ascii_case(b"limit"));
        limit = at_least(0, given.ok_or(Refusal::Syntax)?, "LIMIT can't be negative")?;
    }
    reply.count(count_shared(open_all(&entries, 0, session)?, limit)? as usize);
    Ok(())
}

fn list(Call { entries, mut reply, session, .. }: Call<'_, '_>, operation: Operation) -> Outcome {
    let mut result = combine(operation, open_all(&entries, 0, session)?, Aggregate::Sum, session)?;
    if result.len() <= SORTED_INTEGERS
        && result.iter().all(|(member, _)| parse_integer(member).is_some())
    {
        result.sort_by(|(one, _), (other, _)| parse_integer(one).cmp(&parse_integer(other)));
    }
    reply.set(result.len());
    result.iter().for_each(|(member, _)| reply.bulk(member));
    Ok(())
}

fn store(
    Call { mut entries, mut reply, session, .. }: Call<'_, '_>,
    operation: Operation,
    event: &'static str,
) -> Outcome {
    let result = combine(operation, open_all(&entries, 1, session)?, Aggregate::Sum, session)?;
    entries[0].delete();
    let mut set = Set::open(&mut entries[0], session.sizes())?;
    result.iter().try_for_each(|(member, _)| set.insert(member).map(drop))?;
    set.save();
    session.emit_stored(Events::SET, event, 0);
    reply.count(result.len());
    Ok(())
}

fn open_all<'e, 'v>(
    entries: &'e Entries<'_, 'v>,
    first: usize,
    session: &Session,
) -> Result<Vec<Source<'e, 'v>>> {
    entries.iter().skip(first).map(|entry| Source::open(entry, false, session.sizes())).collect()
}
