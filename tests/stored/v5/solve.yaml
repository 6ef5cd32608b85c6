method: team
sharing: next
objective: proportional
