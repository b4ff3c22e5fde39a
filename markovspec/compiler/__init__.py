"""From rules to states, edges and structure. Nothing here knows a particular model."""
