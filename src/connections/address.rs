//! Where a database's connections find it: a path, and the parameters of the URI that it came in.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

/// What the program gave to `open`.
pub(super) struct Address<'a> {
    given: &'a Path,
    /// The part between `file:` and `?`, if it is a URI.
    name: Option<&'a [u8]>,
    /// Each is a `key=value` that is still escaped.
    parameters: Vec<&'a [u8]>,
}

impl<'a> Address<'a> {
    pub fn new(given: &'a Path) -> Self {
        let uri = given.as_os_str().as_encoded_bytes().strip_prefix(b"file:");
        let uri = uri.and_then(|it| it.split(|&byte| byte == b'#').next());
        let mut parts = uri
            .into_iter()
            .flat_map(|it| it.splitn(2, |&byte| byte == b'?'));
        let name = parts.next();
        let parameters = parts.flat_map(|it| it.split(|&byte| byte == b'&'));
        Self {
            given,
            name,
            parameters: parameters.filter(|it| !it.is_empty()).collect(),
        }
    }

    /// The path of the file, before any symbolic link is followed.
    pub fn file(&self) -> PathBuf {
        let Some(name) = self.name else {
            return self.given.to_owned();
        };
        let mut rest = name.strip_prefix(b"//localhost").unwrap_or(name);
        let mut bytes = Vec::new();
        while let Some(&byte) = rest.split_off_first() {
            let digits = rest.get(..2).filter(|_| byte == b'%');
            let escaped =
                digits.and_then(|it| u8::from_str_radix(str::from_utf8(it).ok()?, 16).ok());
            rest = &rest[escaped.map_or(0, |_| 2)..];
            bytes.push(escaped.unwrap_or(byte));
        }
        crate::sqlite::path_from(&bytes)
    }

    /// The address for a reader. `file` is absolute, so it holds wherever the program has moved.
    /// A reader has its own mode, and needs a cache of its own for its snapshots.
    pub fn of_reader(&self, file: &Path) -> PathBuf {
        if self.name.is_none() {
            return file.to_owned();
        }
        let mut uri = String::from("file:");
        escape(&mut uri, file.as_os_str().as_encoded_bytes(), b"/:");
        self.with_parameters(uri + "?cache=private")
    }

    /// The address of a database that has no file. A database that only its first connection
    /// could reach gets a name under which the others can.
    pub fn in_memory(&self) -> PathBuf {
        static NEXT: AtomicU64 = AtomicU64::new(0);

        let name = self.name.unwrap_or_default();
        let is_shared = (self.has(b"cache=shared") && !name.is_empty())
            || (self.has(b"vfs=memdb") && name.starts_with(b"/"));
        if is_shared {
            return self.given.to_owned();
        }
        // The address keeps apart two versions of this crate in one program.
        let (copy, number) = (&raw const NEXT, NEXT.fetch_add(1, Ordering::Relaxed));
        let uri = format!("file:rowwatch-{copy:p}-{number}?mode=memory&cache=shared");
        self.with_parameters(uri)
    }

    fn has(&self, parameter: &[u8]) -> bool {
        self.parameters.contains(&parameter)
    }

    /// Adds all but `mode` and `cache`.
    fn with_parameters(&self, mut uri: String) -> PathBuf {
        for parameter in &self.parameters {
            if !(parameter.starts_with(b"mode=") || parameter.starts_with(b"cache=")) {
                uri.push('&');
                escape(&mut uri, parameter, b"%=");
            }
        }
        uri.into()
    }
}

fn escape(uri: &mut String, bytes: &[u8], kept: &[u8]) {
    for &byte in bytes {
        match byte.is_ascii_alphanumeric() || kept.contains(&byte) {
            true => uri.push(byte.into()),
            false => drop(write!(uri, "%{byte:02X}")),
        }
    }
}
