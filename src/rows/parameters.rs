//! Binds values to a statement, and names the parameter if that fails.

use rusqlite::{Connection, ErrorCode, Statement, ToSql};

use crate::error::{Error, Result};
use crate::sqlite::{Token, Tokens};

/// Is given a value, with the name of its parameter unless it goes by position.
pub type Visit<'a> = &'a mut dyn FnMut(Option<&str>, &dyn ToSql) -> Result<()>;

pub trait Sealed {
    fn each(&self, visit: Visit<'_>) -> Result<()>;
}

/// One value. Our own types cannot be `ToSql`, whose method differs between versions of rusqlite.
#[diagnostic::on_unimplemented(message = "`{Self}` is neither `ToSql` nor a `Param`")]
pub trait Parameter {
    fn visit(&self, visit: Visit<'_>) -> Result<()>;
}

/// The values for a statement's parameters, in their order: `()`, a tuple or an array of up to 16,
/// or a `Vec`. Each is any [`ToSql`] value, or a [`Param`](crate::Param) that holds one. rusqlite's
/// `params!` and `named_params!` work too.
pub trait Parameters: Sealed {}

impl<P: Sealed + ?Sized> Parameters for P {}

pub(super) fn bind(statement: &mut Statement<'_>, parameters: &dyn Parameters) -> Result<()> {
    let (mut is_bound, mut position) = (vec![false; statement.parameter_count()], 0);
    parameters.each(&mut |name, value| {
        position += 1;
        let index = index_of(statement, name, position)?;
        is_bound[index - 1] = true;
        let outcome = statement.raw_bind_parameter(index, value);
        outcome.map_err(|error| Error::parameter(name_of(statement, index), error.to_string()))
    })?;
    match is_bound.iter().position(|it| !it) {
        Some(at) => Err(Error::parameter(
            name_of(statement, at + 1),
            "it was given no value",
        )),
        None => Ok(()),
    }
}

/// SQLite says only "datatype mismatch" if a LIMIT or an OFFSET is no integer.
pub(super) fn blame(
    conn: &Connection,
    (sql, statement): (&str, &Statement<'_>),
    parameters: &dyn Parameters,
    error: rusqlite::Error,
) -> Error {
    if error.sqlite_error_code() != Some(ErrorCode::TypeMismatch) {
        return error.into();
    }
    let from_limit = Tokens(sql.as_bytes()).skip_while(|it| !it.is("LIMIT"));
    let is_parameter = |it: &Token<'_>| matches!(it, Token::Symbol(b'?' | b':' | b'@' | b'$'));
    let (after_limit, mut position) = (from_limit.filter(is_parameter).count(), 0);
    let blamed = parameters.each(&mut |name, value| {
        position += 1;
        let index = index_of(statement, name, position)?;
        let try_as_limit = || conn.query_row("SELECT 1 LIMIT ?", [value], |_| Ok(()));
        match index + after_limit > statement.parameter_count()
            && try_as_limit().as_ref() == Err(&error)
        {
            true => Err(Error::parameter(
                name_of(statement, index),
                "LIMIT and OFFSET take integers",
            )),
            false => Ok(()),
        }
    });
    blamed.err().unwrap_or(error.into())
}

fn index_of(statement: &Statement<'_>, name: Option<&str>, position: usize) -> Result<usize> {
    let index = match name {
        Some(name) => statement.parameter_index(name).ok().flatten(),
        None => (position <= statement.parameter_count()).then_some(position),
    };
    let name = || name.map_or_else(|| format!("?{position}"), str::to_owned);
    index.ok_or_else(|| Error::parameter(name(), "the statement has no such parameter"))
}

fn name_of(statement: &Statement<'_>, index: usize) -> String {
    let name = statement.parameter_name(index);
    name.map_or_else(|| format!("?{index}"), str::to_owned)
}

impl<T: ToSql> Parameter for T {
    fn visit(&self, visit: Visit<'_>) -> Result<()> {
        visit(None, self)
    }
}

impl<P: Sealed + ?Sized> Sealed for &P {
    fn each(&self, visit: Visit<'_>) -> Result<()> {
        P::each(self, visit)
    }
}

impl Sealed for [(&str, &dyn ToSql)] {
    fn each(&self, visit: Visit<'_>) -> Result<()> {
        self.iter()
            .try_for_each(|&(name, value)| visit(Some(name), value))
    }
}

impl Sealed for [&dyn ToSql] {
    fn each(&self, visit: Visit<'_>) -> Result<()> {
        self.iter().try_for_each(|&value| visit(None, value))
    }
}

impl<T: Parameter> Sealed for Vec<T> {
    fn each(&self, visit: Visit<'_>) -> Result<()> {
        self.iter().try_for_each(|it| it.visit(visit))
    }
}

/// With one impl for empty arrays, a bare `[]` needs no annotation.
impl Sealed for [&(dyn ToSql + Send + Sync); 0] {
    fn each(&self, _: Visit<'_>) -> Result<()> {
        Ok(())
    }
}

impl Sealed for () {
    fn each(&self, _: Visit<'_>) -> Result<()> {
        Ok(())
    }
}

macro_rules! tuples_and_arrays {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[allow(non_snake_case)]
        impl<$first: Parameter, $($rest: Parameter),*> Sealed for ($first, $($rest),*) {
            fn each(&self, visit: Visit<'_>) -> Result<()> {
                let ($first, $($rest),*) = self;
                $first.visit(visit)?;
                $($rest.visit(visit)?;)*
                Ok(())
            }
        }

        impl<T: Parameter> Sealed for [T; [stringify!($first), $(stringify!($rest)),*].len()] {
            fn each(&self, visit: Visit<'_>) -> Result<()> {
                self.iter().try_for_each(|it| it.visit(visit))
            }
        }

        tuples_and_arrays!($($rest)*);
    };
}
tuples_and_arrays!(A B C D E F G H I J K L M N O P);
