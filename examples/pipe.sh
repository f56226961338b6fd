# Talk to a study from bash: source pipe.sh STUDY
# One open pipe saves starting a process for each `cmore ask` and `cmore tell`.
coproc cmore pipe "$1"

# request JSON: send it, keep the answer in $reply, and stop if that is an error.
request() {
  echo "$1" >&"${COPROC[1]}"
  read -r reply <&"${COPROC[0]}"
  [[ $reply != *'"error"'* ]] || { echo "$reply" >&2; exit 1; }
}

# field NAME: print a number from the last reply.
field() { [[ $reply =~ \"$1\":\ ([^,\}]+) ]] && echo "${BASH_REMATCH[1]}"; }

# expected NAME FORMAT: print an outcome's forecast from the last reply, or ? if it has none yet.
expected() {
  local pattern="\"$1\": \{\"mean\": ([^,]+), \"low\": ([^,]+), \"high\": ([^}]+)"
  [[ $reply =~ $pattern ]] && printf "$2 ($2 to $2)" "${BASH_REMATCH[@]:1}" || echo '?'
}
