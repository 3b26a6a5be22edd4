//! The edge proxy: it sends each receiver on a shared radio the layers that there is airtime for.

pub(crate) mod allocation;
