"""Files that hold named arrays or records, whatever those mean."""
