resource: post
actors:
  ana: { id: 1, roles: [author] }
tests:
  - name: an author edits her own drafts only
    assert_can: { actor: ana, action: update, record: { authorId: 1, status: draft } }
    assert_cannot: { actor: ana, action: update, record: { authorId: 2, status: draft } }
