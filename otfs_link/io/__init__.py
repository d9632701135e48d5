"""Readers of users' files: path files, amplifiers' data sheets and recordings."""
