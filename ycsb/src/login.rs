//! The password and TLS, with the flags that `locokv-cli` has for them.

use std::path::PathBuf;

use clap::Args;
use locokv_client::{Options, Tls};

use crate::fatal::Fatal;

const HEADING: &str = "Password and TLS";

#[derive(Clone, Args)]
#[group(conflicts_with = "native")]
pub struct Login {
    /// The password. It may also be in REDISCLI_AUTH, where other users cannot see it
    #[arg(short = 'a', long = "pass", help_heading = HEADING)]
    password: Option<String>,
    /// Read the password from a file, as the server reads `password_file`
    #[arg(long, value_name = "FILE", conflicts_with = "password", help_heading = HEADING)]
    pass_file: Option<PathBuf>,
    /// The user whose password it is
    #[arg(long, help_heading = HEADING)]
    user: Option<String>,
    /// Speak TLS
    #[arg(long, help_heading = HEADING)]
    tls: bool,
    /// Trust the authorities in this file, and not the system's
    #[arg(long, value_name = "FILE", requires = "tls", help_heading = HEADING)]
    cacert: Option<PathBuf>,
    /// The name that the certificates must have [default: each node's host]
    #[arg(long, value_name = "NAME", requires = "tls", help_heading = HEADING)]
    sni: Option<String>,
}

impl Login {
    pub fn client_options(&self) -> Result<Options, Fatal> {
        let options = match (&self.user, self.password()?) {
            (Some(user), Some(password)) => Options::default().user(user, password),
            (None, Some(password)) => Options::default().password(password),
            (Some(_), None) => return Err("--user needs a password".into()),
            (None, None) => Options::default(),
        };
        if !self.tls {
            return Ok(options);
        }
        let authorities = self.cacert.as_ref();
        let tls = authorities.map_or_else(Tls::with_system_authorities, Tls::with_authorities)?;
        Ok(options.tls(self.sni.as_deref().into_iter().try_fold(tls, Tls::server_name)?))
    }

    fn password(&self) -> Result<Option<String>, Fatal> {
        if let Some(path) = &self.pass_file {
            return Ok(Some(locokv_text::read_password(path)?));
        }
        let inherited = || std::env::var("REDISCLI_AUTH").ok().filter(|text| !text.is_empty());
        Ok(self.password.clone().or_else(inherited))
    }
}
