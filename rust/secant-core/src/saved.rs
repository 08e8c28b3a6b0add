//! The state of a minimisation as a tree of named values, which the glue turns into Python's dicts, lists and arrays.
//!
//! The names of the fields are a stored format. A change to them needs a new version, with its migration, in
//! `python/secant/_smooth/minimizer.py`.
//!
//! Loading fills in a value that was built from the same options, and so already holds the user's functions.

use std::any::Any;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use ndarray::Array2;

use crate::kernels::stored::Column;
use crate::runtime::Vector;
use crate::scalar::Scalar;
use crate::{Error, Result, Status};

#[derive(Clone, Default)]
pub enum Saved {
    #[default]
    Nothing,
    Flag(bool),
    Count(u64),
    Number(f64),
    Text(String),
    /// A handle, so saving copies nothing.
    Vector(Vector<f64>),
    List(Vec<Saved>),
    Fields(Vec<(String, Saved)>),
    /// An object of a plugin, which only the glue knows.
    Foreign(Arc<dyn Any + Send + Sync>),
}

pub fn damaged() -> Error {
    Error::Invalid("this saved run is damaged, or is of another rule or step policy".into())
}

impl Saved {
    pub fn of_fields<const N: usize>(fields: [(&str, Self); N]) -> Self {
        Self::Fields(fields.map(|(name, value)| (name.into(), value)).into())
    }

    pub fn field(&self, name: &str) -> Result<&Self> {
        let Self::Fields(fields) = self else { return Err(damaged()) };
        fields.iter().find(|(own, _)| own == name).map(|(_, value)| value).ok_or_else(damaged)
    }

    pub fn present(&self) -> Option<&Self> {
        (!matches!(self, Self::Nothing)).then_some(self)
    }

    pub fn items(&self) -> Result<&[Self]> {
        if let Self::List(items) = self { Ok(items) } else { Err(damaged()) }
    }

    pub fn read<T: Save + Default>(&self) -> Result<T> {
        let mut value = T::default();
        value.load(self).map(|()| value)
    }
}

pub trait Save {
    fn save(&self) -> Result<Saved> {
        Err(Error::Invalid("this rule cannot be saved".into()))
    }

    fn load(&mut self, _saved: &Saved) -> Result<()> {
        Err(damaged())
    }
}

/// Implements [`Save`] by these fields of a struct. The others are parameters, or scratch.
macro_rules! saved_fields {
    ($type:ident $(<$scalar:ident>)?: $($field:ident),+) => {
        impl$(<$scalar: $crate::scalar::Scalar>)? $crate::saved::Save for $type$(<$scalar>)? {
            fn save(&self) -> $crate::Result<$crate::saved::Saved> {
                Ok($crate::saved::Saved::of_fields([$((stringify!($field), self.$field.save()?)),+]))
            }

            fn load(&mut self, saved: &$crate::saved::Saved) -> $crate::Result<()> {
                $(self.$field.load(saved.field(stringify!($field))?)?;)+
                Ok(())
            }
        }
    };
}

/// Implements [`Save`] for a type that is one variant of [`Saved`], given the conversions to and from its content.
macro_rules! saved_as {
    ($type:ty: $variant:ident, $to:expr, $from:expr) => {
        impl $crate::saved::Save for $type {
            fn save(&self) -> $crate::Result<$crate::saved::Saved> {
                Ok($crate::saved::Saved::$variant($to(self.clone())))
            }

            fn load(&mut self, saved: &$crate::saved::Saved) -> $crate::Result<()> {
                let $crate::saved::Saved::$variant(content) = saved else { return Err($crate::saved::damaged()) };
                *self = Option::ok_or_else($from(content.clone()), $crate::saved::damaged)?;
                Ok(())
            }
        }
    };
}

pub(crate) use {saved_as, saved_fields};

saved_as!(bool: Flag, bool::from, Some);
saved_as!(u64: Count, u64::from, Some);
saved_as!(usize: Count, |count| count as u64, |count| usize::try_from(count).ok());
saved_as!(String: Text, String::from, Some);
saved_as!(Status: Text, |status| <&str>::from(status).into(), |name: String| name.parse().ok());

impl Save for Saved {
    fn save(&self) -> Result<Saved> {
        Ok(self.clone())
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        self.clone_from(saved);
        Ok(())
    }
}

/// Only runs in floats are saved.
impl<S: Scalar> Save for S {
    fn save(&self) -> Result<Saved> {
        Ok(Saved::Number(self.to_f64()))
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        let Saved::Number(number) = saved else { return Err(damaged()) };
        *self = S::from_f64(*number);
        Ok(())
    }
}

impl<S: Scalar> Save for Vector<S> {
    fn save(&self) -> Result<Saved> {
        (self as &dyn Any).downcast_ref().cloned().map(Saved::Vector).ok_or_else(damaged)
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        let Saved::Vector(vector) = saved else { return Err(damaged()) };
        *self = (vector as &dyn Any).downcast_ref().cloned().ok_or_else(damaged)?;
        Ok(())
    }
}

impl Save for Vector<u32> {
    fn save(&self) -> Result<Saved> {
        Vector::from(Vec::from_iter(self.iter().map(|&index| f64::from(index)))).save()
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        *self = Vec::from_iter(saved.read::<Vector<f64>>()?.iter().map(|&index| index as u32)).into();
        Ok(())
    }
}

impl<S: Scalar> Save for Column<S> {
    fn save(&self) -> Result<Saved> {
        match self {
            Self::Full(vector) => vector.save(),
            Self::Single(single, unit) => {
                (Vector::from(Vec::from_iter(single.iter().map(|&entry| f64::from(entry)))), *unit).save()
            }
        }
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        *self = match saved.read::<(Vector<f64>, f64)>() {
            Ok((wide, unit)) => Self::Single(Vec::from_iter(wide.iter().map(|&entry| entry as f32)).into(), unit),
            Err(_) => Self::Full(saved.read()?),
        };
        Ok(())
    }
}

impl<T: Save + Default> Save for Option<T> {
    fn save(&self) -> Result<Saved> {
        self.as_ref().map_or(Ok(Saved::Nothing), T::save)
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        *self = saved.present().map(Saved::read).transpose()?;
        Ok(())
    }
}

macro_rules! saved_as_list {
    ($($list:ident),+) => {$(
        impl<T: Save + Default> Save for $list<T> {
            fn save(&self) -> Result<Saved> {
                self.iter().map(T::save).collect::<Result<_>>().map(Saved::List)
            }

            fn load(&mut self, saved: &Saved) -> Result<()> {
                *self = saved.items()?.iter().map(Saved::read).collect::<Result<_>>()?;
                Ok(())
            }
        }
    )+};
}

saved_as_list!(Vec, VecDeque);

impl<T: Save, const N: usize> Save for [T; N] {
    fn save(&self) -> Result<Saved> {
        self.iter().map(T::save).collect::<Result<_>>().map(Saved::List)
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        let items: &[Saved; N] = saved.items()?.try_into().map_err(|_| damaged())?;
        self.iter_mut().zip(items).try_for_each(|(own, item)| own.load(item))
    }
}

macro_rules! saved_tuple {
    ($($type:ident $place:tt),+) => {
        impl<$($type: Save),+> Save for ($($type),+) {
            fn save(&self) -> Result<Saved> {
                Ok(Saved::List(vec![$(self.$place.save()?),+]))
            }

            fn load(&mut self, saved: &Saved) -> Result<()> {
                $(self.$place.load(saved.items()?.get($place).ok_or_else(damaged)?)?;)+
                Ok(())
            }
        }
    };
}

saved_tuple!(A 0, B 1);
saved_tuple!(A 0, B 1, C 2);

type Rows = Range<usize>;
saved_fields!(Rows: start, end);

/// A square matrix, by rows.
impl<S: Scalar> Save for Array2<S> {
    fn save(&self) -> Result<Saved> {
        Vec::from_iter(self.iter().cloned()).save()
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        let entries: Vec<S> = saved.read()?;
        *self = Self::from_shape_vec([entries.len().isqrt(); 2], entries).map_err(|_| damaged())?;
        Ok(())
    }
}
