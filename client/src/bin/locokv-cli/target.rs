//! Whom to connect to, from flags or a URL. No message here repeats a password.

use std::path::Path;
use std::time::Duration;

use locokv_client::{Client, Error, Options, Tls};

use crate::arguments::Arguments;
use crate::exit::Fatal;
use crate::url::{DEFAULT_PORT, Url, join, with_port};

const DEFAULT_HOST: &str = "127.0.0.1";

#[derive(Clone)]
pub struct Target {
    pub addresses: Vec<String>,
    /// `None` if none was asked for.
    pub database: Option<u32>,
    pub timeout: Option<Duration>,
    options: Options,
}

impl Target {
    pub fn of(arguments: &Arguments) -> Result<Self, Fatal> {
        let Arguments { host, port, nodes, cacert, sni, .. } = arguments;
        let mut url = match &arguments.url {
            Some(text) => Url::parse(text)?,
            None => Url {
                address: join(
                    host.as_deref().unwrap_or(DEFAULT_HOST),
                    port.unwrap_or(DEFAULT_PORT),
                ),
                ..Url::default()
            },
        };
        let password = match &arguments.pass_file {
            Some(path) => Some(locokv_text::read_password(path)?),
            None if arguments.askpass => Some(ask_password()?),
            None => arguments.password.clone(),
        };
        let inherited =
            || std::env::var("REDISCLI_AUTH").ok().filter(|text| !text.is_empty()).map(Into::into);
        url.password = password.map(Into::into).or(url.password).or_else(inherited);
        url.user = arguments.user.clone().map(Into::into).or(url.user);
        (url.is_tls, url.database) =
            (url.is_tls || arguments.tls, arguments.database.or(url.database));
        let mut target = Self::new(url, arguments.timeout, cacert.as_deref(), sni.as_deref())?;
        if !nodes.is_empty() {
            target.addresses = nodes
                .iter()
                .map(|node| with_port(node))
                .collect::<Option<_>>()
                .ok_or("write --nodes as HOST:PORT,HOST:PORT")?;
        }
        Ok(target)
    }

    pub fn of_url(
        text: &str,
        timeout: Option<Duration>,
        authorities: Option<&Path>,
    ) -> Result<Self, Fatal> {
        Self::new(Url::parse(text)?, timeout, authorities, None)
    }

    pub async fn connect(&self) -> Result<Client, Error> {
        Client::connect(self.addresses.clone(), self.options.clone()).await
    }

    fn new(
        url: Url,
        timeout: Option<Duration>,
        authorities: Option<&Path>,
        name: Option<&str>,
    ) -> Result<Self, Fatal> {
        let mut options = Options::default().database(url.database.unwrap_or(0));
        options = match (url.user, url.password) {
            (Some(user), Some(password)) => options.user(user, password),
            (None, Some(password)) => options.password(password),
            (Some(_), None) => return Err("a user needs a password".into()),
            (None, None) => options,
        };
        if let Some(timeout) = timeout {
            options = options.timeout(if timeout.is_zero() { Duration::MAX } else { timeout });
        }
        if url.is_tls {
            let tls =
                authorities.map_or_else(Tls::with_system_authorities, Tls::with_authorities)?;
            options = options.tls(name.into_iter().try_fold(tls, Tls::server_name)?);
        } else if authorities.is_some() || name.is_some() {
            return Err(
                "a certificate or its name has no effect without --tls or a rediss:// URL".into()
            );
        }
        Ok(Self { addresses: vec![url.address], database: url.database, timeout, options })
    }
}

fn ask_password() -> Result<String, Fatal> {
    let terminal = console::Term::stderr();
    if !terminal.is_term() {
        return Err("--askpass needs a terminal. Set REDISCLI_AUTH instead".into());
    }
    terminal.write_str("Password: ")?;
    Ok(terminal.read_secure_line()?)
}
