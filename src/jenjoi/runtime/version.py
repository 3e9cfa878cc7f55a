"""The package's version. The build reads it from here, so that a checkout needs no installed metadata."""

VERSION = "0.1.0"
