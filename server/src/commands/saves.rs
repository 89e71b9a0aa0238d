//! Commands about snapshots.

use super::{Refusal, Sequel};
use crate::membership::{Coverage, Outlook};
use crate::resp::{Arguments, Reply};
use crate::server::{Context, Shared};

pub(super) fn save(_: Arguments<'_>, _: &Context, _: &mut Reply<'_>) -> Result<Sequel, Refusal> {
    Ok(Sequel::Save)
}

pub(super) fn bgsave(
    arguments: Arguments<'_>,
    context: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    let membership = &context.shared.membership;
    if arguments.len() > 2 || !arguments.from(1).all(|word| word.eq_ignore_ascii_case(b"schedule"))
    {
        return Err(Refusal::Syntax);
    }
    membership.check_savable()?;
    if membership.outlook().is_saving {
        return Err(Refusal::other("Background save already in progress"));
    }
    membership.save_in_background(Coverage::Everything);
    reply.status("Background saving started");
    Ok(Sequel::None)
}

pub(super) fn lastsave(
    _: Arguments<'_>,
    context: &Context,
    reply: &mut Reply<'_>,
) -> Result<Sequel, Refusal> {
    reply.integer(last_save(&context.shared, &context.shared.membership.outlook()) as i64);
    Ok(Sequel::None)
}

/// Before the first save, Redis gives the time at which it started.
pub(super) fn last_save(shared: &Shared, outlook: &Outlook) -> u64 {
    if outlook.saves > 0 { outlook.last_save_unix_seconds } else { shared.started_unix_seconds }
}
