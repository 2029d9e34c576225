//! libpq's keywords, and what becomes of each.

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Support {
    Honoured,
    /// It bears neither on security nor on which database is meant.
    Ignored,
    /// Any value is refused but these, which ask for nothing.
    Only(&'static [&'static str]),
}

use Support::{Honoured, Ignored, Only};

/// Each with its environment variable, if it has one.
#[rustfmt::skip]
pub(super) const KEYWORDS: &[(&str, &str, Support)] = &[
    ("host", "PGHOST", Honoured),
    ("hostaddr", "PGHOSTADDR", Honoured),
    ("port", "PGPORT", Honoured),
    ("dbname", "PGDATABASE", Honoured),
    ("user", "PGUSER", Honoured),
    ("password", "PGPASSWORD", Honoured),
    ("passfile", "PGPASSFILE", Honoured),
    ("service", "PGSERVICE", Honoured),
    ("options", "PGOPTIONS", Honoured),
    ("application_name", "PGAPPNAME", Honoured),
    ("fallback_application_name", "", Honoured),
    ("target_session_attrs", "PGTARGETSESSIONATTRS", Honoured),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS", Honoured),
    ("connect_timeout", "PGCONNECT_TIMEOUT", Honoured),
    ("keepalives", "", Honoured),
    ("keepalives_idle", "", Honoured),
    ("keepalives_interval", "", Honoured),
    ("keepalives_count", "", Honoured),
    ("tcp_user_timeout", "", Honoured),
    ("channel_binding", "PGCHANNELBINDING", Honoured),
    ("sslmode", "PGSSLMODE", Honoured),
    ("sslnegotiation", "PGSSLNEGOTIATION", Honoured),
    ("sslrootcert", "PGSSLROOTCERT", Honoured),
    ("sslcert", "PGSSLCERT", Honoured),
    ("sslkey", "PGSSLKEY", Honoured),
    ("sslsni", "PGSSLSNI", Honoured),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION", Honoured),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION", Honoured),
    // The client always speaks UTF-8, and the server converts.
    ("client_encoding", "", Ignored),
    ("sslcompression", "", Ignored),
    ("sslkeylogfile", "", Ignored),
    ("krbsrvname", "", Ignored),
    ("gsslib", "", Ignored),
    ("gssdelegation", "", Ignored),
    ("max_protocol_version", "", Ignored),
    ("sslcertmode", "PGSSLCERTMODE", Only(&["allow"])),
    ("gssencmode", "PGGSSENCMODE", Only(&["disable", "prefer"])),
    ("min_protocol_version", "PGMINPROTOCOLVERSION", Only(&["3.0"])),
    ("replication", "", Only(&["false", "off", "no", "0"])),
    ("require_auth", "PGREQUIREAUTH", Only(&[])),
    ("requirepeer", "PGREQUIREPEER", Only(&[])),
    ("sslcrl", "PGSSLCRL", Only(&[])),
    ("sslcrldir", "PGSSLCRLDIR", Only(&[])),
    ("sslpassword", "", Only(&[])),
    ("scram_client_key", "", Only(&[])),
    ("scram_server_key", "", Only(&[])),
    ("oauth_issuer", "", Only(&[])),
    ("oauth_client_id", "", Only(&[])),
    ("oauth_client_secret", "", Only(&[])),
    ("oauth_scope", "", Only(&[])),
];

/// The keyword and the value that a pair stands for, which differ for a few old spellings.
pub(super) fn canonical(name: &str, value: String) -> Option<(&'static str, String)> {
    let (name, value) = match (name, &*value) {
        ("ssl", "true") | ("requiressl", "1") => ("sslmode", "require".to_owned()),
        ("requiressl", _) => ("sslmode", "prefer".to_owned()),
        ("keepalives_retries", _) => ("keepalives_count", value),
        _ => (name, value),
    };
    KEYWORDS
        .iter()
        .find(|it| it.0 == name)
        .map(|it| (it.0, value))
}
