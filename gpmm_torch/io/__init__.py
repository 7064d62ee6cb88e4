"""Bytes to arrays and back: tables and images as people save them. Nothing here models anything."""
