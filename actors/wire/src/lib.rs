//! Codecs and clients for Downey's network protocols.
