pub(crate) mod priority;
