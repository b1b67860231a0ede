resource: post
actors:
  ana: { id: 1, role: author }
  root: { id: 2, role: owner }
tests:
  - name: an author edits her own, and the role from the environment edits all
    assert_can:
      - { actor: ana, action: update, record: { authorId: 1 } }
      - { actor: root, action: update, record: { authorId: 1 } }
    assert_cannot: { actor: ana, action: update, record: { authorId: 2 } }
