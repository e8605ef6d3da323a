//! A PostgreSQL connection string in either of libpq's forms: a URL, or `key=value` pairs.
//!
//! No message quotes a value, since any part of a mistyped string may be the password.

use percent_encoding::percent_decode_str;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::{Url, form_urlencoded};
use zeroize::Zeroizing;

use crate::error::quoted;
use crate::store::error::{Result, StoreError};

const APPLICATION_NAME: &str = "policy-keys";

type Pairs = Vec<(String, Zeroizing<String>)>;

/// What a connection string says. Not `Debug`: it holds a password.
pub struct Target {
    /// At least one.
    pub hosts: Vec<Host>,
    pub tls: Tls,
    /// Each parameter's name, with what to do instead if there is something.
    pub without_effect: Vec<(String, Option<&'static str>)>,
    /// The parameters that sqlx reads as libpq does.
    passed_on: Pairs,
}

/// What is unset comes from the `PG…` variables, or is libpq's default.
#[derive(Clone, Default)]
pub struct Host {
    /// A name, an address, or the directory of a Unix socket.
    name: Option<String>,
    pub address: Option<String>,
    port: Option<String>,
}

/// The TLS parameters, after libpq's rules for how they bear on each other.
pub struct Tls {
    pub mode: PgSslMode,
    pub roots: Option<Roots>,
    pub certificate: Option<String>,
    pub key: Option<Zeroizing<String>>,
}

/// The only authorities that the server's certificate may come from.
pub enum Roots {
    /// A path, or PEM text.
    File(String),
    System,
}

impl Target {
    /// Refuses what libpq would refuse, and notes what it would honour and we do not.
    pub fn parse(text: &str) -> Result<Self> {
        let mut parameters = Parameters {
            pairs: split(text.trim())?,
            without_effect: Vec::new(),
        };
        let hosts = parameters.take_hosts()?;
        let tls = parameters.take_tls()?;
        let Parameters {
            pairs,
            mut without_effect,
        } = parameters;
        let mut passed_on = Vec::new();
        for (name, value) in pairs {
            match name.as_str() {
                "user" | "password" | "dbname" | "application_name" | "options" => {
                    passed_on.push((name, value))
                }
                _ if name.starts_with("options[") => passed_on.push((name, value)),
                // This is what happens anyway.
                "target_session_attrs" if ["read-write", "primary"].contains(&value.as_str()) => {}
                // Honouring these now would hide the data that earlier releases stored.
                "search_path" | "schema" | "currentSchema" => {
                    without_effect.push((quoted(&name), Some("use options=-csearch_path=…")));
                }
                // It may be the end of a password that has a `&` in it.
                _ if value.is_empty() => {
                    without_effect.push(("(one without a value)".to_owned(), None))
                }
                _ => without_effect.push((quoted(&name), None)),
            }
        }
        let target = Self {
            hosts,
            tls,
            without_effect,
            passed_on,
        };
        for host in &target.hosts {
            target.options_for(host)?;
        }
        Ok(target)
    }

    /// All but the mode of TLS. sqlx adds the `PG…` variables and the password file.
    pub fn options_for(&self, host: &Host) -> Result<PgConnectOptions> {
        let mut query = form_urlencoded::Serializer::new(String::new());
        for (name, value) in [
            ("host", host.name.as_ref()),
            ("hostaddr", host.address.as_ref()),
            ("port", host.port.as_ref()),
            ("sslcert", self.tls.certificate.as_ref()),
            ("sslkey", self.tls.key.as_deref()),
        ] {
            if let Some(value) = value {
                query.append_pair(name, value);
            }
        }
        for (name, value) in &self.passed_on {
            query.append_pair(name, value);
        }
        let url = Url::parse(&format!("postgres:///?{}", query.finish())).ok();
        let options = url.and_then(|url| PgConnectOptions::from_url(&url).ok());
        let options = options.ok_or(bad("'hostaddr' is not an IP address"))?;
        let name = options
            .get_application_name()
            .unwrap_or(APPLICATION_NAME)
            .to_owned();
        // PgBouncer refuses `extra_float_digits`, and no floating-point number is stored.
        Ok(options
            .application_name(&name)
            .extra_float_digits(None)
            .disable_statement_logging())
    }
}

/// Each parameter is taken out as it is read.
struct Parameters {
    pairs: Pairs,
    without_effect: Vec<(String, Option<&'static str>)>,
}

impl Parameters {
    /// The last value that is given for any name that fits.
    fn take_where(&mut self, fits: impl Fn(&str) -> bool) -> Option<String> {
        let (_, value) = self.pairs.extract_if(.., |(name, _)| fits(name)).last()?;
        Some(value.to_string()).filter(|value| !value.is_empty())
    }

    fn take_list(&mut self, name: &str) -> Vec<Option<String>> {
        let Some(list) = self.take_where(|given| given == name) else {
            return Vec::new();
        };
        let entry = |text: &str| (!text.is_empty()).then(|| text.to_owned());
        list.split(',').map(str::trim).map(entry).collect()
    }

    /// In any letter case, since a parameter that is missed here means a weaker connection.
    fn take_for_tls(&mut self, names: &[&str], variable: Option<&str>) -> Option<String> {
        let fits = |given: &str| names.iter().any(|name| name.eq_ignore_ascii_case(given));
        let spelt_exactly = self.take_where(|given| names.contains(&given));
        if spelt_exactly.is_some() {
            for (name, _) in self.pairs.extract_if(.., |(name, _)| fits(name)) {
                self.without_effect
                    .push((quoted(&name), Some("it is also given in lower case")));
            }
        }
        spelt_exactly.or_else(|| self.take_where(fits)).or_else(|| {
            std::env::var(variable?)
                .ok()
                .filter(|value| !value.is_empty())
        })
    }

    fn take_hosts(&mut self) -> Result<Vec<Host>> {
        let names = self.take_list("host");
        let addresses = self.take_list("hostaddr");
        let ports = self.take_list("port");
        if ports
            .iter()
            .flatten()
            .any(|port| port.parse::<u16>().is_err())
        {
            return Err(bad(
                "a port is not a number; percent-encode any of / ? @ in the password",
            ));
        }
        let count = names.len().max(addresses.len()).max(1);
        if ports.len() > 1 && ports.len() != count {
            return Err(bad("it needs one port, or one for each host"));
        }
        let host = |index: usize| Host {
            name: names.get(index).cloned().flatten(),
            address: addresses.get(index).cloned().flatten(),
            port: ports.get(index).or(ports.first()).cloned().flatten(),
        };
        Ok((0..count).map(host).collect())
    }

    fn take_tls(&mut self) -> Result<Tls> {
        let mode = self.take_for_tls(&["sslmode", "ssl-mode"], Some("PGSSLMODE"));
        let mode = mode.map(|mode| mode.parse::<PgSslMode>()).transpose();
        let mode = mode.map_err(|_| {
            bad("'sslmode' must be disable, allow, prefer, require, verify-ca or verify-full")
        })?;
        let roots = self.take_for_tls(
            &["sslrootcert", "ssl-root-cert", "ssl-ca"],
            Some("PGSSLROOTCERT"),
        );
        let roots = roots.map(|value| {
            if value == "system" {
                Roots::System
            } else {
                Roots::File(value)
            }
        });
        let is_required = self.take_other_demands_for_tls() || matches!(roots, Some(Roots::System));

        let mode = match mode.unwrap_or(PgSslMode::Prefer) {
            PgSslMode::Disable if is_required => {
                return Err(bad(
                    "'sslmode' is disable, but another parameter requires TLS",
                ));
            }
            PgSslMode::Allow | PgSslMode::Prefer if is_required => PgSslMode::Require,
            mode => mode,
        };
        let mode = match (mode, &roots) {
            (_, Some(Roots::System)) => PgSslMode::VerifyFull,
            (PgSslMode::Require, Some(Roots::File(_))) => PgSslMode::VerifyCa,
            (PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer, Some(Roots::File(_))) => {
                self.without_effect
                    .push((quoted("sslrootcert"), Some("add sslmode=verify-full")));
                mode
            }
            _ => mode,
        };
        let certificate = self.take_for_tls(&["sslcert", "ssl-cert"], Some("PGSSLCERT"));
        let key = self.take_for_tls(&["sslkey", "ssl-key"], Some("PGSSLKEY"));
        Ok(Tls {
            mode,
            roots,
            certificate,
            key: key.map(Zeroizing::new),
        })
    }

    /// Whether `ssl`, `requiressl` or `channel_binding` rules out plain text.
    fn take_other_demands_for_tls(&mut self) -> bool {
        let mut is_required = false;
        for name in ["ssl", "requiressl"] {
            match self
                .take_for_tls(&[name], None)
                .map(|value| value.to_ascii_lowercase())
                .as_deref()
            {
                None => {}
                Some("false" | "0" | "off" | "no" | "disable") => self
                    .without_effect
                    .push((quoted(name), Some("use sslmode"))),
                Some(_) => is_required = true,
            }
        }
        if let Some(binding) = self.take_for_tls(&["channel_binding"], Some("PGCHANNELBINDING")) {
            is_required |= binding.eq_ignore_ascii_case("require");
            let remedy = "'require' requires TLS, but binds no channel; use sslmode=verify-full";
            self.without_effect
                .push((quoted("channel_binding"), Some(remedy)));
        }
        is_required
    }
}

fn split(text: &str) -> Result<Pairs> {
    if text.is_empty() {
        return Err(bad("it is set but empty; unset it to use SQLite"));
    }
    if let Some(rest) = text
        .strip_prefix("postgres://")
        .or(text.strip_prefix("postgresql://"))
    {
        return split_url(rest);
    }
    let first_word = text.split(['=', ' ']).next().unwrap_or_default();
    if text.starts_with("jdbc:") {
        Err(bad("it is a JDBC URL; leave out 'jdbc:'"))
    } else if text.starts_with(['"', '\'']) {
        Err(bad("it has quotes around it"))
    } else if first_word.contains(':') || !text.contains('=') {
        Err(bad("it does not begin with postgres://"))
    } else if first_word.starts_with(char::is_uppercase) && text.contains(';') {
        Err(bad("it is a connection string for .NET"))
    } else {
        split_keywords(text)
    }
}

/// `[user[:password]@][host[:port],…][/database][?name=value&…]`
fn split_url(url: &str) -> Result<Pairs> {
    let (before_query, query) = url.split_once('?').unwrap_or((url, ""));
    let (authority, path) = before_query.split_once('/').unwrap_or((before_query, ""));
    let (user_info, hosts) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = user_info.split_once(':').unwrap_or((user_info, ""));
    if path.contains('@') && user_info.is_empty() && hosts.contains(':') {
        return Err(bad(
            "it has an @ after its host; percent-encode any of / ? @ in the password",
        ));
    }
    let (names, ports): (Vec<_>, Vec<_>) = hosts.split(',').map(name_and_port).unzip();

    let mut pairs = Vec::new();
    for (name, encoded) in [
        ("user", user),
        ("password", password),
        ("host", &names.join(",")),
        ("port", &ports.join(",")),
        ("dbname", without_fragment(path).trim_start_matches('/')),
    ] {
        let value = percent_decode_str(encoded).decode_utf8();
        let value = value.map_err(|_| bad("it has a percent sign that does not encode UTF-8"))?;
        if !value.is_empty() {
            pairs.push((name.to_owned(), Zeroizing::new(value.into_owned())));
        }
    }
    for (name, value) in form_urlencoded::parse(without_fragment(query).as_bytes()) {
        pairs.push((name.into_owned(), Zeroizing::new(value.into_owned())));
    }
    Ok(pairs)
}

fn name_and_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((ipv6, rest)) => (ipv6, rest.trim_start_matches(':')),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

fn without_fragment(text: &str) -> &str {
    text.split_once('#').map_or(text, |(before, _)| before)
}

/// `name=value name='a value'`, where a backslash takes the next character as it is.
fn split_keywords(text: &str) -> Result<Pairs> {
    let mut pairs = Vec::new();
    let mut rest = text;
    while !rest.is_empty() {
        let pair = rest
            .split_once('=')
            .filter(|(name, _)| !name.trim().contains(char::is_whitespace));
        let (name, after_name) = pair.ok_or(bad(
            "a word has no '='; put single quotes around a value with spaces",
        ))?;
        let (value, after_value) = read_value(after_name.trim_start())?;
        pairs.push((name.trim().to_owned(), value));
        rest = after_value.trim_start();
    }
    Ok(pairs)
}

/// The value at the start of `text`, and what follows it.
fn read_value(text: &str) -> Result<(Zeroizing<String>, &str)> {
    let inside_quotes = text.strip_prefix('\'');
    let is_quoted = inside_quotes.is_some();
    let mut chars = inside_quotes.unwrap_or(text).chars();
    let mut value = Zeroizing::new(String::with_capacity(text.len()));
    loop {
        match chars.next() {
            None if is_quoted => return Err(bad("a quote is not closed")),
            None => break,
            Some('\\') => value.extend(chars.next()),
            Some('\'') if is_quoted => break,
            Some(space) if space.is_whitespace() && !is_quoted => break,
            Some(other) => value.push(other),
        }
    }
    Ok((value, chars.as_str()))
}

fn bad(cause: &'static str) -> StoreError {
    StoreError::BadUrl(cause)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each host as `user@host:port/database`.
    fn places(text: &str) -> Vec<String> {
        let target = Target::parse(text).unwrap();
        let place = |host| {
            let options = target.options_for(host).unwrap();
            let socket = options.get_socket().map(|path| path.to_str().unwrap());
            let host = socket.unwrap_or(options.get_host());
            let database = options.get_database().unwrap();
            format!(
                "{}@{host}:{}/{database}",
                options.get_username(),
                options.get_port()
            )
        };
        target.hosts.iter().map(place).collect()
    }

    #[test]
    fn every_form_that_libpq_takes_names_the_same_places() {
        for (text, expected) in [
            (" postgres://u:p@a:1/d\n", &["u@a:1/d"][..]),
            ("postgresql://u%40x:p@ss#@a:1/d%20b", &["u@x@a:1/d b"]),
            (
                "postgres://u@a:1,[::1]:2,b:3/d",
                &["u@a:1/d", "u@::1:2/d", "u@b:3/d"],
            ),
            ("postgres://u@/d?host=/run/pg&port=1", &["u@/run/pg:1/d"]),
            ("postgres://u@%2Frun%2Fpg:1/d", &["u@/run/pg:1/d"]),
            (
                "postgres://?user=u&dbname=d&host=a,b&port=1",
                &["u@a:1/d", "u@b:1/d"],
            ),
            (
                r"host=a,b port = 1,2 user='u \' v' password='' dbname=d",
                &["u ' v@a:1/d", "u ' v@b:2/d"],
            ),
        ] {
            assert_eq!(places(text), expected, "{text}");
        }
    }

    #[test]
    fn tls_parameters_mean_what_they_mean_to_libpq() {
        for (query, expected) in [
            ("", "Prefer"),
            ("ssl=true", "Require"),
            ("SSL=True&sslmode=prefer", "Require"),
            ("requiressl=1", "Require"),
            ("channel_binding=require", "Require"),
            ("sslMode=Verify-Full", "VerifyFull"),
            ("sslmode=verify-full&ssl=true", "VerifyFull"),
            ("sslmode=require&sslRootCert=ca.pem", "VerifyCa"),
            ("ssl=true&sslrootcert=ca.pem", "VerifyCa"),
            ("sslrootcert=system", "VerifyFull"),
            ("sslmode=verify-full&sslMode=disable", "VerifyFull"),
        ] {
            let target = Target::parse(&format!("postgres://a/d?{query}")).unwrap();
            assert_eq!(format!("{:?}", target.tls.mode), expected, "{query}");
        }
    }

    #[test]
    fn the_end_of_a_password_is_not_named_as_a_parameter() {
        let target = Target::parse("postgres://a/d?password=a&hunter2").unwrap();
        assert_eq!(
            target.without_effect,
            [("(one without a value)".to_owned(), None)]
        );
    }

    #[test]
    fn a_refusal_names_its_cause_and_no_value() {
        for (text, cause) in [
            (" ", "set but empty"),
            ("mysql://u:hunter2@a/d", "begin with"),
            ("jdbc:postgresql://a/d?password=hunter2", "JDBC"),
            ("Host=a;Password=hunter2", ".NET"),
            ("\"postgres://u:hunter2@a/d\"", "quotes"),
            ("postgres://u:hunter2/x@a/d", "percent-encode"),
            ("postgres://u:hunter2?x@a/d", "percent-encode"),
            ("postgres://a/d?sslmode=hunter2", "'sslmode'"),
            (
                "postgres://a/d?sslmode=disable&channel_binding=require",
                "requires TLS",
            ),
            ("host=a,b,c port=1,2", "one for each host"),
            ("host=a password=my hunter2", "no '='"),
            ("host=a password='hunter2", "not closed"),
        ] {
            let message = Target::parse(text).err().unwrap().to_string();
            assert!(
                message.contains(cause) && !message.contains("hunter2"),
                "{message}"
            );
        }
    }
}
