//! A push of one element may go straight to a client that waits for it. That spares both commands their commits.

use super::request::Request;
use crate::session::Session;

/// For a plain request. If this has answered it, it gives whether the reply is an error.
pub async fn hand_off(
    request: &Request<'_>,
    session: &Session,
    output: &mut Vec<u8>,
) -> Option<bool> {
    let (arguments, guard) = (request.arguments, session.epoch().try_enter()?);
    match guard.offer(&guard.key_in(session.database(), &arguments[1]), &arguments[2]).await {
        Ok(is_taken) => is_taken.then(|| session.reply(output).integer(1)).map(|()| false),
        Err(error) => {
            session.refuse(error, output);
            Some(true)
        }
    }
}

impl Request<'_> {
    /// Whether it is worth trying to [hand it off](hand_off).
    #[inline]
    pub fn may_hand_off(&self, session: &Session) -> bool {
        session.epoch().has_waiters()
            && self.arguments.len() == 3
            && (self.is("lpush") || self.is("rpush"))
    }
}
