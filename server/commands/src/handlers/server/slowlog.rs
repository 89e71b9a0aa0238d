//! SLOWLOG.

use locokv_resp::parse_integer;

use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;

pub(crate) fn get(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let count = match (arguments.len(), arguments.from(2).next().map(parse_integer)) {
        (2, _) => 10,
        (3, Some(Some(count @ -1..))) => count as usize,
        (3, _) => return Err(Refusal::other("count should be greater than or equal to -1")),
        _ => return Err(Refusal::misused_subcommand(arguments)),
    };
    session.shared().slow_log.read(|records| {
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
    });
    Ok(())
}

pub(crate) fn len(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.count(session.shared().slow_log.read(|records| records.len()));
    Ok(())
}

pub(crate) fn reset(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.shared().slow_log.clear();
    reply.ok();
    Ok(())
}
