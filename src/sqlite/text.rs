//! The strings that SQLite lends to a callback.

use std::borrow::Cow;
use std::ffi::{CStr, c_char};
use std::marker::PhantomData;

/// A C string that is measured only when someone reads it.
#[derive(Clone, Copy)]
pub(crate) struct Text<'a>(*const c_char, PhantomData<&'a CStr>);

impl<'a> Text<'a> {
    /// # Safety
    /// `text` is null or a C string that lives for `'a`.
    pub unsafe fn new(text: *const c_char) -> Self {
        Self(text, PhantomData)
    }

    pub(super) fn as_ptr(self) -> *const c_char {
        self.0
    }

    pub fn address(self) -> usize {
        self.0.addr()
    }

    pub fn is_null(self) -> bool {
        self.0.is_null()
    }

    /// Empty if the pointer is null.
    pub fn bytes(self) -> &'a [u8] {
        if self.is_null() {
            return &[];
        }
        // SAFETY: not null, so a live C string by the contract of `new`.
        unsafe { CStr::from_ptr(self.0) }.to_bytes()
    }

    /// Ignores ASCII case, and does not measure the string. The prefix must be in lower case.
    #[inline]
    pub fn starts_with(self, prefix: &CStr) -> bool {
        let matches = |(index, expected): (usize, &u8)| {
            // SAFETY: this is a live C string, and each earlier byte has matched one that is not NUL.
            let byte = unsafe { *self.0.cast::<u8>().add(index) };
            byte.to_ascii_lowercase() == *expected
        };
        !self.is_null() && prefix.to_bytes().iter().enumerate().all(matches)
    }

    pub fn lossy(self) -> Cow<'a, str> {
        String::from_utf8_lossy(self.bytes())
    }
}

impl<'a> From<&'a CStr> for Text<'a> {
    fn from(text: &'a CStr) -> Self {
        Self(text.as_ptr(), PhantomData)
    }
}
