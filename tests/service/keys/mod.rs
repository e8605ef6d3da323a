//! Getting keys and certificates into a keyset.

mod adding;
mod certificates;
mod ecdh_and_ml_dsa;
mod jwk_import;
mod key_files;
mod vectors;
